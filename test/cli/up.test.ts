// @module-tag slow
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { shellWord } from "../../src/protocol/base/text.js";
import { examplesIn } from "../support/docs.js";
import { tempDir, tempFile } from "../support/files.js";
import { CLI, eventually, person, start, succeed } from "../support/processes.js";
import { INVITE, launch, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
const newPerson = (on = server) => person(on, { env: { DENSYS_INVITE_TOKEN: INVITE } });
let [desk, laptop, phone] = [];

async function named(name, on = server) {
  const who = newPerson(on);
  await who(["provision", "--", name]);
  return who;
}

beforeAll(async () => {
  [desk, laptop, phone] = [await named("desk"), await named("laptop"), await named("phone")];
});

async function running(who, args, input, ready = "listening") {
  const command = who.start(args, input);
  onTestFinished(() => command.stop());
  await eventually(() => expect(command.stderr).toContain(ready));
  return command;
}

/** A service that sends its tag, and then all that it gets. */
async function echo(tag, place = { host: "127.0.0.1", port: 0 }) {
  const service = createServer({ allowHalfOpen: true }, (socket) => {
    socket.on("error", () => {}).write(tag);
    socket.pipe(socket);
  });
  await once(service.listen(place), "listening");
  onTestFinished(() => void service.close());
  return place.path ?? `127.0.0.1:${service.address().port}`;
}

test("the README's two devices pass a folder, with no port, address or --as", async () => {
  const bin = tempDir();
  writeFileSync(join(bin, "densys"), `#!/bin/sh\nexec ${CLI.map(shellWord).join(" ")} "$@"`, {
    mode: 0o755,
  });
  const fresh = await launch();
  onTestFinished(() => fresh.stop());
  const devices = { desk: newPerson(fresh), laptop: newPerson(fresh) };
  const cwd = tempDir();
  const photo = randomBytes(300_000);
  writeFileSync(join(cwd, "photos"), photo);
  const block = examplesIn("README.md", "sh").find((one) => one.includes("densys listen"));
  const commands = [];
  for (const [, line, device] of block.matchAll(/^(.+?) +# on the (\w+)/gm)) {
    const env = { ...devices[device].env, PATH: `${bin}:${process.env.PATH}` };
    const command = start(["sh", "-c", line], { env, cwd });
    commands.push(command);
    if (line.includes("listen"))
      await eventually(() => expect(command.stderr).toContain("listening"));
    else await command.ended;
  }
  for (const { ended } of commands) expect(await ended).toMatchObject({ code: 0 });
  expect(commands.at(-1).stderr).toBe("");
  expect(readFileSync(join(cwd, "photos.tar")).includes(photo)).toBe(true);
});

test("a mistake in the arguments is named", async () => {
  const both = await named("one");
  await both(["provision", "two"]);
  const folder = tempDir();
  for (const [who, line, code, cause] of [
    [both, "connect desk", 2, /several names.*--as/],
    [newPerson(), "connect desk", 2, /no name.*provision/],
    [laptop, "connect desk --port 7 --service web", 2, /cannot be used with/],
    [laptop, "connect dsek --local 0", 3, /dsek/],
    [desk, "listen desk", 2, /--allow NAME or --allow-file/],
    [desk, "listen desk --allow lpatop", 3, /"lpatop": nobody has/],
    [desk, `listen desk --allow-file ${folder}`, 1, /not a regular file/],
    [desk, "up desk --allow laptop", 2, /what to offer/],
    [desk, "up desk --allow laptop --service web=3000", 2, /like localhost:22/],
    [desk, "up desk --allow laptop --service web=/a --service WEB=/b", 2, /twice/],
    [desk, `up desk --allow laptop --ssh-dir ${folder}`, 1, /no ssh host key/],
  ])
    expect(await who.try(line.split(" ")), line).toMatchObject({
      code,
      stderr: expect.stringMatching(cause),
    });
});

test("up offers TCP and Unix services, through a restart of the server and a rotation", async () => {
  let own = await launch();
  onTestFinished(() => own.stop());
  const [nas, guest] = [await named("nas", own), await named("guest", own)];
  const [web, db] = [await echo("web:"), await echo("db:", { path: join(tempDir(), "s") })];
  const services = ["--service", `Web=${web}`, "--service", `db=${db}`];
  const device = await running(nas, ["up", "nas", "--allow", "guest", ...services], "", "now at");
  const local = ["connect", "nas", "--service", "web", "--local", "0", "--json"];
  const tunnel = await running(guest, local, "", "forwarding");
  const { address, port } = JSON.parse(tunnel.stderr);
  expect(address).toBe("127.0.0.1");
  const ask = (words) => text(connect(port, address).end(words));
  expect(await Promise.all([ask("a"), ask("b")])).toEqual(["web:a", "web:b"]);

  await own.stop();
  await eventually(() => expect(device.stderr).toContain("cannot be called"));
  own = await launch({ databaseUrl: own.databaseUrl, port: own.port });
  await nas(["rotate", "nas"]);
  await eventually(async () => expect(await ask("c")).toBe("web:c"), 30_000);
  expect((await guest(["connect", "nas", "--service", "db"], "d")).stdout).toBe("db:d");
  await eventually(() => guest(["address", "--verified", "nas"]));
  expect((await device.stop()).code).toBe(0);
  await expect(ask("e")).rejects.toThrow("ECONNRESET");
  expect((await tunnel.stop()).code).toBe(0);
});

test("an allow file is followed when it is replaced, broken or deleted", async () => {
  const path = tempFile("laptop\n");
  const replace = (content) => {
    writeFileSync(`${path}~`, content);
    renameSync(`${path}~`, path);
  };
  const args = ["listen", "desk", "--allow-file", path, "--forward", await echo("hi")];
  const listener = await running(desk, args);
  const call = async (who) => {
    const caller = who.start(["connect", "desk"], null);
    onTestFinished(() => caller.stop());
    await eventually(() => expect(caller.stdout).toBe("hi"));
    return caller;
  };
  const first = await call(laptop);
  replace("phone\nbad #line\n");
  expect((await first.ended).code).toBe(5);
  await eventually(() => expect(listener.stderr).toContain("line 2"));
  expect(await phone.try(["connect", "desk"])).toMatchObject({ code: 5, stdout: "" });
  replace(Buffer.from("\ufeffPhone # mine\r\nnobody\r\n", "utf16le"));
  await eventually(() => expect(listener.stderr).toContain('"nobody": nobody has'));
  const second = await call(phone);
  rmSync(path);
  expect((await second.ended).code).toBe(5);
});

test("doctor says why a peer does not answer, and leaves a listener its one turn", async () => {
  const problems = async (who, ...args) => {
    const { code, stdout } = await who.try(["doctor", ...args, "--json"]);
    const { ok, findings } = JSON.parse(stdout);
    for (const { status, advice } of findings) expect(!advice).toBe(status === "ok");
    expect(code).toBe(ok ? 0 : 1);
    return findings.flatMap((one) =>
      one.status === "problem" ? `${one.check}: ${one.message}` : [],
    );
  };
  const only = (pattern) => [expect.stringMatching(pattern)];
  const listener = await running(desk, ["listen", "desk", "--allow", "laptop"]);
  expect(
    await Promise.all([
      problems(desk),
      problems(laptop, "desk"),
      problems(phone, "desk"),
      problems(laptop, "dsek"),
      problems(newPerson(), "desk"),
    ]),
  ).toEqual([
    [],
    [],
    only(/^peer: .*does not allow "phone"/),
    only(/^peer: .*dsek/),
    only(/^name/),
  ]);
  await laptop(["connect", "desk"], "hello");
  expect(await listener.ended).toMatchObject({ code: 0, stdout: "hello" });
});

describeWith(["script"], "on a terminal", () => {
  test("connect shows its path, and the progress of a long transfer", async () => {
    await running(desk, ["listen", "desk", "--allow", "laptop"]);
    const finish = join(tempDir(), "finish");
    const source = `head -c 2097152 /dev/zero; until [ -e ${finish} ]; do sleep 0.1; done`;
    const line = `{ ${source}; } | ${CLI.map(shellWord).join(" ")} connect desk`;
    const caller = start(["script", "-qec", line, "/dev/null"], { env: laptop.env, input: null });
    onTestFinished(() => writeFileSync(finish, ""));
    await eventually(() => expect(caller.stdout).toContain("2 MiB sent, 0 bytes received"));
    expect(caller.stdout).toMatch(/connected to "desk" \((direct|relayed)\)/);
    writeFileSync(finish, "");
    expect((await caller.ended).code).toBe(0);
  });
});

describeWith(["systemd"], "the unit of up", () => {
  test("holds odd words as they are, by systemd's own reading", async () => {
    const name = '-50% "a" $HOME ; \\';
    const odd = await named(name);
    const args = ["--allow", name, "--allow-file", "a\nb", "--service", "db=./s", "--systemd"];
    const unit = join(tempDir(), "densys-up.service");
    writeFileSync(unit, (await odd(["up", ...args, "--", name])).stdout);
    const verify = ["systemd-analyze", "verify", "--man=no", unit];
    expect(await succeed(verify)).toMatchObject({ stdout: "", stderr: "" });
    const { stdout } = await succeed(verify, { env: { SYSTEMD_LOG_LEVEL: "debug" } });
    // systemd shows the words as a shell would take them, and undoes "$$" only as it runs them.
    const shown = String.raw`-50% \"a\" \$\$HOME ; \\`;
    expect(stdout).toContain(`"--allow=${shown}" "--allow-file=${process.cwd()}/a\\nb"`);
    expect(stdout).toContain(`--service=db=${process.cwd()}/s -- "${shown}"\n`);
    expect(stdout).toContain(`Environment: DENSYS_HOME=${odd.home}\n`);
  });
});
