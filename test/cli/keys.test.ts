import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { armor } from "age-encryption";
import { expect, test } from "vitest";
import { Identity, readKeyExport } from "../../src/client/index.js";
import { shellWord } from "../../src/protocol/base/text.js";
import { hex, tempDir, tempFile, text } from "../support/files.js";
import { CHEAP_SCRYPT, CLI, eventually, freePort, person, start } from "../support/processes.js";
import { lostReply, meddlingServer } from "../support/proxy.js";
import { uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
const refusal = (code, message) => ({ code, stderr: expect.stringMatching(message) });
const statusesOf = async (densys) =>
  (await densys.json(["list"])).names.flatMap(({ keys }) => keys.map(({ status }) => status));

async function owner(on = server) {
  const [densys, { name, identity }] = [person(on), await server.provision()];
  const { folder } = await densys.json(["import", name], identity.export());
  return { densys, name, identity, folder };
}

test("a public key is refused as a secret, be it published, local or pinned", async () => {
  const [{ densys: holder, name, identity }, densys] = [await owner(), person(server)];
  await holder(["put", name, "key"], identity.keyFile);
  const refuses = async (args, input) =>
    expect(await densys.try(["import", ...args], input)).toMatchObject(refusal(1, /a public key/));
  await refuses([name], hex(identity.publicKey.key));
  await refuses([name], identity.keyFile);
  await refuses([name, "--encryption-key", tempFile(identity.keyFile.slice(32))], identity.seed);
  await densys(["resolve", name]);
  await refuses(["other"], identity.publicKey.key);
  await refuses(["other"], (await densys.json(["keygen", "local"])).key);
  expect(await statusesOf(densys)).toEqual(["unused"]);
});

test.each([
  ["before the server hears of it", false],
  ["after the server has made it", true],
])("a rotation to an imported key that is killed %s is finished", async (_when, reachesServer) => {
  const meddler = await meddlingServer(server);
  const [{ densys, name }, heir] = [await owner(meddler), Identity.generate()];
  await densys(["import", name], hex(heir.seed));
  const running = densys.start(["rotate", name]);
  meddler.instead.rotate = async (_request, honest) => {
    if (reachesServer) await honest();
    await running.stop("SIGKILL");
    throw lostReply();
  };
  expect(await running.ended).toMatchObject(refusal("SIGKILL", /an encryption secret was made/));
  meddler.instead.rotate = undefined;
  expect((await densys.json(["rotate", name])).key).toBe(hex(heir.publicKey.key));
  expect((await densys.json(["rotate", name])).key).not.toBe(hex(heir.publicKey.key));
  expect(await statusesOf(densys)).toEqual(["current", "former", "former"]);
});

test("an unknown public key is refused in a file that is named like one", async () => {
  const [densys, path] = [person(server), join(tempDir(), "my-public-key")];
  writeFileSync(path, Identity.generate().publicKey.key);
  expect(await densys.try(["import", uniqueName(), path])).toMatchObject(
    refusal(1, /a public key/),
  );
  expect(await statusesOf(densys)).toEqual([]);
});

test("rotate --to takes a file or a listed key, and forget is careful with the current one", async () => {
  const [{ densys, name, identity }, heir] = [await owner(), Identity.generate()];
  const [key, old] = [hex(heir.publicKey.key), hex(identity.publicKey.key)];
  expect(await densys.try(["rotate", name, "--to", key])).toMatchObject(refusal(2, /neither/));
  const rotated = await densys.json(["rotate", name, "--to", tempFile(heir.export())]);
  expect(rotated.key).toBe(key);
  expect(await densys.json(["rotate", name, "--to", key.slice(0, 8)])).toEqual(rotated);
  expect(await densys.try(["forget", name, key, "-y"])).toMatchObject(refusal(1, /owns.*--force/));
  expect(await densys.try(["forget", name, old])).toMatchObject(refusal(2, /--yes/));
  await densys(["forget", name, old, "-y"]);
  expect(await statusesOf(densys)).toEqual(["current"]);
  await densys(["forget", name, "--all", "--force", "-y"]);
  expect(await statusesOf(densys)).toEqual([]);
});

test("old letters open on a second device after an import of an export or a folder", async () => {
  const { densys, name, identity, folder } = await owner();
  const letter = (await densys(["seal", name], "hello")).bytes;
  await densys(["rotate", name]);
  const passphrase = ["--passphrase-file", tempFile("pässword\n")];
  const exported = (await densys(["export", name, ...passphrase])).stdout;
  expect(exported).not.toContain(hex(identity.seed));
  await expect(readKeyExport(exported)).rejects.toThrow(/has a passphrase/);
  for (const source of [[tempFile(exported.replaceAll("\n", "\r\n")), ...passphrase], [folder]]) {
    const laptop = person(server);
    const { stdout } = await laptop(["import", name, ...source]);
    expect(stdout).toContain("this key owns");
    expect(stdout).not.toContain("to provision");
    expect((await laptop(["open", name], letter)).stdout).toBe("hello");
  }
  expect(await densys.try(["import", name, tempDir()])).toMatchObject(refusal(1, /is a folder/));
  expect(await densys.try(["export", name, tempFile("x")])).toMatchObject(refusal(1, /exists/));
}, 60_000);

test("the command as it ships guards a passphrase with scrypt at its full cost", async () => {
  const { densys, name } = await owner();
  const { stdout } = await densys.start(["export", name], "", { DENSYS_NEW_PASSPHRASE: "pass" })
    .ended;
  expect(text(armor.decode(stdout))).toMatch(/^-> scrypt \S+ 18$/m);
});

test("a seed alone is told where the encryption secret is", async () => {
  const [densys, laptop, name] = [person(server), person(server), uniqueName()];
  const seed = hex(Identity.generate().seed);
  await densys(["import", name], seed);
  expect((await densys(["provision", name])).stderr).toMatch(/cannot open letters.*densys export/);
  const letter = (await densys(["seal", name], "hello")).bytes;
  expect((await laptop(["import", name], seed)).stderr).toContain("will not open here");
  expect(await laptop.try(["open", name], letter)).toMatchObject(refusal(4, /densys export/));
  await laptop(["import", name], (await densys(["export", name])).bytes);
  expect((await laptop(["open", name], letter)).stdout).toBe("hello");
});

test("protected keys stay so through a rotation, and come back unchanged", async () => {
  const { densys, name, identity, folder } = await owner();
  const env = { DENSYS_PASSPHRASE: "pass" };
  await densys(["protect", name], "", env);
  await densys(["rotate", name], "", env);
  for (const file of readdirSync(folder))
    expect(readFileSync(join(folder, file), "utf8")).not.toContain('"seed"');
  expect(await statusesOf(densys)).toEqual(["current", "former"]);
  expect(await densys.try(["sign", name], "x", { DENSYS_PASSPHRASE: "no" })).toMatchObject(
    refusal(1, /do not open with this passphrase/),
  );
  await densys(["protect", name, "--remove"], "", env);
  expect(readFileSync(join(folder, "1.json"), "utf8")).toBe(identity.export());
}, 60_000);

test("keys under another URL are pointed at, even without labels, and a default is saved", async () => {
  const { densys, name, folder } = await owner();
  rmSync(join(folder, "label.json"));
  const [away, unset] = [`http://localhost:${await freePort()}`, { DENSYS_SERVER: "" }];
  await densys(["default-server", away]);
  const { stderr } = await densys.try(["sign", name], "x", unset);
  expect(stderr).toContain(`at ${away} here; its keys are kept for ${server.url};`);
  expect((await densys.json(["list"])).names).toMatchObject([{ name, server: server.url }]);
  await densys(["default-server", server.url]);
  await densys(["resolve", name], "", unset);
});

test("a signature is read with a prefix, and an unknown form is not blamed on the message", async () => {
  const { densys, name } = await owner();
  const { bytes } = await densys(["sign", name, "--detached"], "note");
  const verify = (file) => densys.try(["verify", name, "--signature", tempFile(file)], "note");
  expect((await verify(`sig0-${bytes.toString("base64").slice(0, -2)}\n`)).code).toBe(0);
  for (const file of ["ab".repeat(32), bytes.subarray(1), "x".repeat(2000)])
    expect(await verify(file)).toMatchObject(refusal(4, /no known form/));
});

describeWith(["script"], "on a terminal", () => {
  test("a new passphrase is typed twice, and after that once for all keys", async () => {
    const [densys, name] = [person(server), uniqueName()];
    async function typing(args, prompts) {
      const line = [...CLI, ...args].map(shellWord).join(" ");
      const running = start(["script", "-qec", line, "/dev/null"], {
        env: { ...densys.env, ...CHEAP_SCRYPT },
        input: null,
      });
      for (const prompt of prompts) {
        await eventually(() => expect(running.stdout).toContain(prompt));
        running.child.stdin.write("hunter2\r");
      }
      const silent = expect.not.stringContaining("hunter2");
      expect(await running.ended).toMatchObject({ code: 0, stdout: silent });
    }
    await typing(["provision", name, "--protect"], ["New passphrase:", "The same again:"]);
    await typing(["rotate", name], ["Passphrase for"]);
    await typing(["export", name], ["Passphrase for"]);
  }, 60_000);
});

test.each([
  ["not a key!", "is in no known form"],
  ["ab".repeat(64), "holds 64 bytes"],
])("--encryption-key names only the forms that it reads (%#)", async (content, fault) => {
  const args = ["import", "alice", "--encryption-key", tempFile(content)];
  const { code, stderr } = await person(server).try(args, Identity.generate().export());
  expect(stderr).toContain(`${fault}; --encryption-key takes a 32-byte X25519 secret`);
  expect(stderr).not.toMatch(/PEM|OpenSSH|gpg/);
  expect(code).toBe(1);
});
