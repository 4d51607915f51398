import { generateKeyPairSync } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { base32nopad } from "@scure/base";
import { Encrypter } from "age-encryption";
import { expect, test } from "vitest";
import { checkReadScheme, readSecrets } from "../../src/cli/keys/secret-formats.js";
import { Identity, readKeyExport, readOpenPgpKey } from "../../src/client/index.js";
import { ageIdentity } from "../../src/client/messages/age.js";
import { keyTextOfFile, parseKeyText } from "../../src/web/provision/key-text.js";
import {
  concat,
  fixture,
  hex,
  jsonFixture,
  tempDir,
  tempFile,
  unhex,
  utf16,
} from "../support/files.js";
import { useGpg } from "../support/pgp.js";
import { person, succeed } from "../support/processes.js";
import { uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
async function read(file, passphrase = "", scheme = undefined) {
  const passphrases = { use: (open) => open(passphrase) };
  const [identity] = (await readSecrets(Buffer.from(file), { scheme, passphrases })).identities;
  checkReadScheme(identity, scheme);
  return identity;
}
const keyIn = async (...input) => hex((await read(...input)).publicKey.key);
const asSaved = (text) => [
  text,
  ` ${text}\n\n`,
  `\ufeff${text}`,
  `${text}\n`.replaceAll("\n", "\r\n"),
  utf16(`${text}\r\n`),
  utf16(text).swap16(),
  utf16(text).subarray(2),
];
const pythonForms = (bytes, prefixes) =>
  [
    hex(bytes),
    base32nopad.encode(bytes).toLowerCase(),
    Buffer.from(bytes).toString("base64").replace(/=+$/, ""),
  ].flatMap((text) => prefixes.map((prefix) => prefix + text));

test("python-ed25519's base32 gives the seed of RFC 8032", async () => {
  expect(hex((await read(fixture("tried/seed-base32.txt"))).seed)).toBe(
    "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60",
  );
});

test("the page takes the public forms that import refuses", async () => {
  const onPage = (file) => hex(parseKeyText(keyTextOfFile(Buffer.from(file))).key);
  const { publicKey, seed } = Identity.generate();
  const labelled = [...pythonForms(publicKey.key, ["pub0-"]), concat("verf0-", publicKey.key)];
  for (const file of [...labelled, ...pythonForms(publicKey.key, [""]), publicKey.key])
    expect(onPage(file)).toBe(hex(publicKey.key));
  const wrapped = [fixture("tried/ssh.pub"), fixture("tried/pub.pem")];
  expect(wrapped.map((file) => onPage(file).slice(0, 8))).toEqual(["08bef4ee", "e672b0a0"]);
  for (const file of [...labelled, ...wrapped])
    await expect(read(file)).rejects.toThrow(/is a public key/);
  for (const file of [...pythonForms(seed, ["priv0-"]), concat("sign0-", seed)])
    expect(() => onPage(file)).toThrow(/a secret key/);
});

test.each([
  `20${"7b".repeat(15)}ff${"c6".repeat(14)}0a`,
  `efbbbf${"fe".repeat(29)}`,
  "002fb2c6df0c290483ee851edb6e9f08e2592111aa66efe5400644726763631f",
])("the seed %s is read raw, and as text, alone or with its public key", async (seed) => {
  const { key } = new Identity({ seed: unhex(seed) }).publicKey;
  for (const bytes of [unhex(seed), concat(unhex(seed), key)]) {
    const texts = [
      hex(bytes),
      `0x${hex(bytes).toUpperCase()}`,
      hex(bytes).replace(/.{8}/g, "$& "),
      bytes.toString("base64"),
      bytes.toString("base64url"),
      ...pythonForms(bytes, ["", "priv0-", "my-app-v1:"]),
    ];
    for (const file of [
      bytes,
      concat(bytes, "\n"),
      concat("sign0-", bytes),
      concat(bytes, "\r\n"),
      ...texts.flatMap(asSaved),
    ])
      expect(await keyIn(file), hex(file)).toBe(hex(key));
  }
});

test("a Monocypher key needs --scheme as a seed, and tells its scheme as a pair", async () => {
  const [{ seed, publicKey }] = jsonFixture("monocypher-eddsa.json");
  expect(await keyIn(seed, "", "eddsa-blake2b")).toBe(publicKey);
  expect((await read(seed + publicKey)).publicKey.scheme).toBe("eddsa-blake2b");
  await expect(read(seed + publicKey, "", "ed25519")).rejects.toThrow(/is an eddsa-blake2b key/);
});

test("PKCS#8 and densys's own file are read however they were saved", async () => {
  const { privateKey, publicKey } = generateKeyPairSync("ed25519");
  const expected = hex(Buffer.from(publicKey.export({ format: "jwk" }).x, "base64url"));
  const pem = (more) => privateKey.export({ type: "pkcs8", format: "pem", ...more });
  const locked = pem({ cipher: "aes-256-cbc", passphrase: "pass" });
  const own = (await read(pem())).withEncryptionKey().export();
  for (const file of [pem(), locked, own].flatMap(asSaved))
    expect(await keyIn(file, "pass")).toBe(expected);
  await expect(read(locked, "wrong")).rejects.toThrow(/passphrase/);
});

test.each([
  ["", /holds 0 bytes|no known form/],
  ["ab".repeat(16), /holds 16 bytes/],
  ["ab".repeat(64), /not the public key of the first/],
  ["this is not a key, just a line!!", /no known form/],
  [fixture("pki/armor.asc"), /is a public key/],
  [fixture("pki/alice.gpg"), /is a public key/],
  ["ssh-ed25519 AAAA me@host", /is a public key/],
  [
    generateKeyPairSync("x25519").privateKey.export({ type: "pkcs8", format: "pem" }),
    /type x25519/,
  ],
])("bad input %# is refused with its cause", (file, message) =>
  expect(read(file)).rejects.toThrow(message),
);

test("a key file for age is called that, with or without a passphrase", async () => {
  const plain = `# public key: age1…\n${ageIdentity(Identity.generate().encryptionSecret)}\n`;
  const encrypter = new Encrypter();
  encrypter.setScryptWorkFactor(2);
  encrypter.setPassphrase("pass");
  for (const file of [plain, utf16(plain), await encrypter.encrypt(plain)]) {
    await expect(read(file, "pass")).rejects.toThrow(/is for age .* without --format age/);
    await expect(readKeyExport(file, "pass")).rejects.toThrow(/is for age/);
  }
});

describeWith(["ssh"], "an OpenSSH key", () => {
  test.each(["", "pässword"])("is read with the passphrase %j", async (passphrase) => {
    const path = join(tempDir(), "id");
    await succeed(["ssh-keygen", "-q", "-t", "ed25519", "-a", "1", "-N", passphrase, "-f", path]);
    const expected = hex(
      Buffer.from(readFileSync(`${path}.pub`, "utf8").split(" ")[1], "base64").subarray(-32),
    );
    for (const file of asSaved(readFileSync(path, "utf8")))
      expect(await keyIn(file, passphrase)).toBe(expected);
  });
});

describeWith(["gpg"], "a gpg user", () => {
  const newGpg = useGpg();

  test.each(["", "correct horse"])(
    "exports a key with the passphrase %j that is read in any form",
    async (passphrase) => {
      const gpg = newGpg();
      await gpg.generate("Alice", passphrase);
      const expected = hex(readOpenPgpKey((await gpg(["--export"])).bytes).key);
      const secret = (...more) =>
        gpg(["--passphrase", passphrase, ...more, "--export-secret-keys"]);
      const armored = (await secret("--armor")).stdout;
      for (const file of [(await secret()).bytes, armored, utf16(armored)])
        expect(await keyIn(file, passphrase)).toBe(expected);
      if (!passphrase) return;
      await expect(read(armored, "wrong")).rejects.toThrow(/does not open with this passphrase/);
      const env = { DENSYS_PASSPHRASE: `${passphrase} ` };
      const { stderr } = await person(server).try(["import", "alice"], armored, env);
      expect(stderr).toContain("right without the white space at its end");
    },
  );

  test("provisions, publishes, rotates and deletes without reading hex", async () => {
    const [densys, name] = [person(server), uniqueName()];
    for (const step of ["provision", "rotate"]) {
      const gpg = newGpg();
      await gpg.generate("Alice", "pass");
      const secret = (await gpg(["--passphrase", "pass", "--export-secret-keys"])).bytes;
      await densys(["import", name, "--passphrase-file", tempFile("pass\r\n")], secret);
      await densys([step, name]);
      await densys(["put", name, "pki"], (await gpg(["--export", "--armor"])).bytes);
      expect((await densys(["get", name, "pki", "--verified"])).bytes).toEqual(
        (await gpg(["--export"])).bytes,
      );
    }
    await densys(["delete", name, "pki"]);
    await densys(["delete", name, "--yes"]);
    expect((await densys.try(["get", name])).code).toBe(3);
  });
});
