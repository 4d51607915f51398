import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { shellWord } from "../../src/protocol/base/text.js";
import { concat, hex, tempFile } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { CLI, eventually, freePort, person, start } from "../support/processes.js";
import { lostReply, meddlingServer } from "../support/proxy.js";
import { uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
const filesUnder = (folder) =>
  readdirSync(folder, { recursive: true }).map((path) => join(folder, path));
const keyFilesOf = ({ home }) => filesUnder(home).filter((path) => /keys.*\d\.json$/.test(path));

async function owner(on = server) {
  const [densys, name] = [person(on), uniqueName()];
  await densys(["provision", name]);
  return { densys, name };
}

/** The owner of a name that was provisioned as the published protocol does it. */
async function bareOwner() {
  const [provisioned, densys] = [await server.provision(), person(server)];
  await densys(["import", provisioned.name], hex(provisioned.identity.seed));
  return { ...provisioned, densys };
}

test("provision publishes two keys, shows progress, and keeps the secrets private", async () => {
  const [densys, name] = [person(server), uniqueName()];
  expect((await densys(["provision", name])).stderr).toContain("Solving the CAPTCHA");
  const secret = Identity.parse(readFileSync(keyFilesOf(densys)[0], "utf8"));
  expect(hex((await densys(["get", name, "key", "--verified"])).bytes)).toBe(hex(secret.keyFile));
  expect(secret.keyFile).toHaveLength(64);
  for (const path of filesUnder(densys.home))
    expect(statSync(path).mode & 0o777).toBe(statSync(path).isFile() ? 0o600 : 0o700);
  await densys(["keygen", name]);
  await densys(["provision", name]);
  expect(keyFilesOf(densys)).toHaveLength(1);
});

test("old boxes open after rotations to another scheme and back", async () => {
  const [{ densys, name }, friend] = [await owner(), person(server)];
  const boxes = [];
  for (const scheme of ["eddsa-blake2b", "ed25519"]) {
    boxes.push((await friend(["seal", name], "secret")).bytes);
    await densys(["rotate", name, "--scheme", scheme]);
    const signature = tempFile(
      `${hex((await densys(["sign", name, "--detached"], "note")).bytes)}\r\n`,
    );
    expect(await friend.json(["verify", name, "--signature", signature], "note")).toEqual({
      name,
      verified: true,
    });
  }
  for (const box of boxes) expect((await densys(["open", name], box)).stdout).toBe("secret");
  expect((await friend.json(["history", name])).changes).toMatchObject([
    { verified: true, to: { scheme: "eddsa-blake2b" } },
    { verified: true },
  ]);
});

test.each([
  ["before the server hears of it", false],
  ["after the server has made it", true],
])("a provision or rotation that is killed %s loses nothing", async (_when, reachesServer) => {
  const meddler = await meddlingServer(server);
  const [densys, name] = [person(meddler), uniqueName()];
  for (const command of ["provision", "rotate"]) {
    const running = densys.start([command, name]);
    meddler.instead[command] = async (_request, honest) => {
      if (reachesServer) await honest();
      await running.stop("SIGKILL");
      throw lostReply();
    };
    expect((await running.ended).code).toBe("SIGKILL");
    meddler.instead[command] = undefined;
    if (command === "provision" || !reachesServer) await densys([command, name]);
  }
  expect(keyFilesOf(densys)).toHaveLength(2);
  expect(await densys.json(["lock", name])).toEqual({ name, revision: 4, locked: true });
});

test("a bare rotation stops readers until they trust it, and its victim can undo it", async () => {
  const [{ densys, name, identity }, reader, thief] = [
    await bareOwner(),
    person(server),
    Identity.generate(),
  ];
  await reader(["resolve", name]);
  await rest(server.url).put(name, "key", thief.keyFile, identity);
  expect(await reader.try(["seal", name], "x")).toMatchObject({
    code: 4,
    stdout: "",
    stderr: expect.stringMatching(/bare rotation.*densys trust/),
  });
  expect((await reader.try(["trust", name, "--key", hex(identity.publicKey.key)])).code).toBe(4);
  await reader(["trust", name]);
  expect((await reader(["seal", name], "x")).stderr).toContain("has no proof");
  await densys(["rotate", name, "--undo"]);
  expect((await densys.json(["resolve", name])).key).toBe(hex(identity.publicKey.key));
});

test("rotate keeps proven extra bytes of the key file, and saves unproven ones", async () => {
  const [proven, unproven] = [await bareOwner(), await bareOwner()];
  await proven.densys(["put", proven.name, "key"], concat(proven.identity.keyFile, "extra"));
  await proven.densys(["rotate", proven.name]);
  expect((await proven.densys(["get", proven.name])).bytes.subarray(64).toString()).toBe("extra");
  await rest(server.url).put(
    unproven.name,
    "key",
    concat(unproven.identity.keyFile, "extra"),
    unproven.identity,
  );
  const [, saved] = /saved after the new keys in (.*?);/.exec(
    (await unproven.densys(["rotate", unproven.name])).stderr,
  );
  const rotated = (await unproven.densys(["get", unproven.name])).bytes;
  expect([rotated.length, readFileSync(saved)]).toEqual([64, concat(rotated, "extra")]);
});

test("exit codes tell failures apart, each with one line and no stack trace", async () => {
  const { densys, name } = await owner();
  const away = `http://127.0.0.1:${await freePort()}`;
  for (const [args, code, message, input] of [
    [["get", "nobody"], 3, /no name/],
    [["get", name, "pki"], 3, /no pki/],
    [["verify", name], 4, /does not match/, "x".repeat(70)],
    [["open", name], 4, /does not open/, "junk"],
    [["resolve", name, "--server", away], 5, /cannot reach.*ECONNREFUSED/],
    [["resolve", name, "--server", "localhost:80"], 2, /not a URL/],
    [["get", name, "other"], 2, /Allowed choices/],
    [["delete", name], 2, /--yes/],
    [["put", name, "pki"], 1, /secret key/, (await pgpKey()).secret],
    [["put", name, "gua", "/no/such/file"], 1, /cannot read "\/no\/such\/file": no such file/],
    [["put", name, "gua", "/dev/zero"], 1, /too large/],
    [["verify", "-Vera"], 2, /goes after "--"/],
    [["verify", name, "--version"], 2, /goes alone/],
    [["provision", "caf\ufffd"], 2, /not valid UTF-8/],
    [["provision", name, "--scheme", "eddsa-blake2b"], 2, /already has an ed25519 key/],
    [["admin", "remove", name, "--yes", "--server", away], 2, /takes no --server/],
    [["resolve", name, "--server", server.url.replace("http", "https")], 5, /does not speak TLS/],
    [["sign", "stranger"], 1, /no secret key/],
    [["resolve", "a\x1b[2J"], 1, /control character/],
  ]) {
    const { stderr, ...result } = await densys.try(args, input);
    expect([result.code, stderr.split("\n")], args.join(" ")).toEqual([
      code,
      [expect.stringMatching(message), ""],
    ]);
  }
  expect(JSON.parse((await densys.try(["get", "nobody", "--json"])).stderr).error.reason).toBe(
    "name_not_found",
  );
});

test("parser errors are JSON too, and a name may start with a dash", async () => {
  const densys = person(server);
  expect(JSON.parse((await densys.try(["get", "--json", "a", "b"])).stderr).error.reason).toBe(
    "usage",
  );
  expect((await densys(["keygen", "--", "-Vera"])).stdout).toContain("densys provision -- -Vera");
  await densys(["provision", "--", "-Vera"]);
  const signed = (await densys(["sign", "--", "-Vera"], "hi")).bytes;
  await densys(["rotate", "--", "-Vera"]);
  expect(await densys.try(["verify", "--", "-Vera"], signed)).toMatchObject({
    code: 4,
    stdout: "",
    stderr: expect.stringContaining("replaced at revision 3"),
  });
});

test("a damaged pin is an error and not a first use", async () => {
  const { densys, name } = await owner();
  writeFileSync(
    filesUnder(densys.home).find((path) => /pins.*json$/.test(path)),
    "{",
  );
  expect((await densys.try(["resolve", name])).stderr).toMatch(/is damaged.*densys trust/);
  await densys(["trust", name]);
  await densys(["resolve", name]);
});

test("watch prints each state as it comes, and ends cleanly", async () => {
  const { densys, name } = await owner();
  const watching = person(server).start(["watch", name, "--json"]);
  await eventually(() => expect(watching.stdout).toContain('"revision":2'));
  await densys(["put", name, "gua"], "::1");
  await eventually(() => expect(watching.stdout).toContain('"address":"::1"'));
  await densys(["delete", name, "--yes"]);
  await eventually(() => expect(watching.stdout).toContain('"event":"deleted"'));
  expect((await watching.stop("SIGINT")).code).toBe(0);
});

test("every command has examples in its help, and client commands load no server code", async () => {
  const densys = person(server);
  const commands = [
    ...(await densys(["--help"])).stdout.matchAll(/^ {2}([a-z][a-z-]*)(?: [[<]| {3})/gm),
  ]
    .map(([, command]) => command)
    .filter((command) => command !== "help");
  expect(commands.length).toBeGreaterThanOrEqual(25);
  for (const command of commands)
    expect((await densys([command, "--help"])).stdout).toMatch(
      new RegExp(`Examples:\n.*densys ${command}`),
    );
  const { stderr } = await densys(["provision", uniqueName()], "", { NODE_DEBUG: "esm" });
  expect(stderr).toContain("commander");
  expect(
    stderr.match(
      /src\/(server|store|phonebook)\/|node_modules\/(postgres|drizzle-orm|sodium-native|openpgp|pino|age-encryption)\//,
    ),
  ).toBeNull();
});

describeWith(["script"], "on a terminal", () => {
  const onTerminal = ({ env }, args) =>
    start(["script", "-qec", [...CLI, ...args].map(shellWord).join(" "), "/dev/null"], {
      env,
      input: null,
    });

  test("get is readable, and other people's text cannot steer it", async () => {
    const { densys, name } = await owner();
    await densys(["put", name, "gua"], "::1\n\x1b]0;owned\x07");
    expect((await onTerminal(densys, ["get", name, "key"]).ended).stdout).toMatch(
      /signing key +[0-9a-f]{64}/,
    );
    expect((await onTerminal(densys, ["get", name, "gua"]).ended).stdout).toContain(
      "\\u001b]0;owned\\u0007",
    );
  });

  test("deleting a name asks first", async () => {
    const { densys, name } = await owner();
    for (const [answer, status] of [
      ["", 200],
      ["y", 404],
    ]) {
      const running = onTerminal(densys, ["delete", name]);
      await eventually(() => expect(running.stdout).toContain("[y/N]"));
      running.child.stdin.write(`${answer}\r`);
      await running.ended;
      expect((await server.fetch(`/${name}/key`)).status).toBe(status);
    }
  });

  test("a passphrase is asked for without an echo", async () => {
    const { privateKey } = await (await import("openpgp")).generateKey({
      userIDs: [{ name: "A" }],
      passphrase: "hunter2",
    });
    const running = onTerminal(person(server), ["import", "a", tempFile(privateKey)]);
    await eventually(() => expect(running.stdout).toContain("Passphrase:"));
    running.child.stdin.write("hunter2\r");
    expect(await running.ended).toMatchObject({
      code: 0,
      stdout: expect.not.stringContaining("hunter2"),
    });
  });
});
