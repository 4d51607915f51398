// @module-tag slow
import { createPublicKey, randomBytes, verify } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import sshpk from "sshpk";
import { beforeAll, expect, test } from "vitest";
import { Identity, signDetached } from "../../src/client/index.js";
import { unarmorAge } from "../../src/client/messages/age.js";
import { gather } from "../../src/client/messages/chunks.js";
import { hex, tempDir, tempFile } from "../support/files.js";
import { CLI, eventually, freePort, person, run, start, succeed } from "../support/processes.js";
import { INVITE, uniqueName, useServer } from "../support/server.js";
import { describeWith, pathOf } from "../support/tools.js";

const server = useServer();
const [alice, bare] = [uniqueName(), uniqueName()];
const blake = new Identity({ scheme: "eddsa-blake2b", seed: randomBytes(32) });
const message = randomBytes(700_001);
let densys;
const keyOf = async (name, format) =>
  (await densys(["get", name, "key", "--format", format])).stdout;

beforeAll(async () => {
  densys = person(server, { env: { DENSYS_INVITE_TOKEN: INVITE } });
  await densys(["provision", alice]);
  await server.provision(bare, blake);
  await densys(["import", bare], blake.export());
});

describeWith(["age"], "age", () => {
  test.each([[[]], [["--armor"]]])("files go both ways, with flags %j", async (flags) => {
    const ours = (await densys(["seal", alice, "--age", "--to", bare, ...flags], message)).bytes;
    for (const name of [alice, bare]) {
      const exported = await densys(["export", name, "--format", "age"]);
      expect(exported.stderr.includes("holds a signing key")).toBe(name === bare);
      const opened = await succeed(["age", "-d", "-i", tempFile(exported.stdout)], { input: ours });
      expect(opened.bytes.equals(message)).toBe(true);
      const recipients = tempFile(await keyOf(name, "age"));
      const theirs = await succeed(["age", "-R", recipients, ...flags], { input: message });
      expect((await densys(["open", name], theirs.bytes)).bytes.equals(message)).toBe(true);
    }
  });
});

test("quoted-printable age armour is read wherever its pieces end", async () => {
  const bytes = message.subarray(0, 100);
  const body = bytes.toString("base64").replace(/.{30}/g, "$&=\r\n=C2=A0").replace(/==$/, "=3D=3D");
  async function* pieces() {
    yield Buffer.from("-----BEGIN AGE ENCRYPTED FILE-----\n");
    for (const character of `${body}\n-----END AGE ENCRYPTED FILE-----\nBye`)
      yield Buffer.from(character);
  }
  expect(hex(await gather(unarmorAge(pieces())))).toBe(hex(bytes));
});

test("a cut-off age file, or Ctrl-C, leaves no output", async () => {
  const file = (await densys(["seal", alice, "--age"], message)).bytes;
  const folder = tempDir();
  const args = ["open", alice, "-o", join(folder, "plain")];
  const lastChunk = (message.length % 65_536) + 16;
  for (const end of [60, 500_000, -lastChunk]) {
    expect(await densys.try(args, file.subarray(0, end))).toMatchObject({
      code: 4,
      stderr: expect.stringContaining("cut off"),
    });
  }
  const running = densys.start(args, null);
  running.child.stdin.write(file.subarray(0, 500_000));
  await eventually(() => expect(readdirSync(folder)).toHaveLength(1));
  expect((await running.stop("SIGINT")).code).toBe("SIGINT");
  expect(readdirSync(folder)).toEqual([]);

  const redirected = join(folder, "redirected");
  const options = { env: densys.env, input: file.subarray(0, 500_000) };
  const { code } = await run(
    ["sh", "-c", '"$@" > "$0"', redirected, ...CLI, "open", alice],
    options,
  );
  expect([code, readFileSync(redirected).length]).toEqual([4, 0]);
});

test("more than a box can hold streams through, with progress", { tags: "slow" }, async () => {
  const line =
    'name=$0; head -c 270000000 /dev/zero | "$@" seal $name --age | "$@" open $name | wc -c';
  const { stdout, stderr } = await succeed(["sh", "-c", line, alice, ...CLI], { env: densys.env });
  expect(stdout.trim()).toBe("270000000");
  expect(stderr).toMatch(/Sealing: [\d.]+ MiB/);
});

test("pem and hex give the signing key, and a BLAKE2b key is not passed off as Ed25519", async () => {
  const { name, identity } = await server.provision();
  const key = createPublicKey(await keyOf(name, "pem"));
  expect(verify(null, Buffer.from("note"), key, signDetached(identity, "note"))).toBe(true);
  expect(await keyOf(bare, "hex")).toBe(`${hex(blake.publicKey.key)}\n`);
  for (const format of ["ssh", "pem"]) {
    expect(await densys.try(["get", bare, "key", "--format", format])).toMatchObject({
      code: 1,
      stdout: "",
      stderr: expect.stringContaining("eddsa-blake2b"),
    });
  }
});

describeWith(["ssh", "sshd"], "sshd", () => {
  test("takes the ssh form as an authorized_keys line", async () => {
    if (process.getuid() === 0) mkdirSync("/run/sshd", { recursive: true });
    const [user, host] = ["user", "host"].map((file) => join(tempDir(), file));
    for (const path of [user, host])
      await succeed(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path]);
    const [name, port] = [uniqueName(), String(await freePort())];
    const seed = sshpk.parsePrivateKey(readFileSync(user)).part.k.data;
    await server.provision(name, new Identity({ seed }));
    const settings = `ListenAddress [::1]:${port}
      HostKey ${host}
      AuthorizedKeysFile ${tempFile(await keyOf(name, "ssh"))}
      StrictModes no
      PidFile none`;
    const sshd = start([pathOf("sshd"), "-D", "-e", "-f", tempFile(settings)]);
    try {
      await eventually(() => expect(sshd.stderr).toContain("listening"));
      const config = tempFile(`BatchMode yes
        IdentityAgent none
        UserKnownHostsFile ${tempFile(`* ${readFileSync(`${host}.pub`)}`)}`);
      const target = `${userInfo().username}@::1`;
      const login = await succeed(["ssh", "-F", config, "-i", user, "-p", port, target, "echo in"]);
      expect(login.stdout).toBe("in\n");
    } finally {
      await sshd.stop();
    }
  });
});
