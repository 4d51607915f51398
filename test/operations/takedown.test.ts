import { writeFileSync } from "node:fs";
import { join } from "node:path";
import * as openpgp from "openpgp";
import { expect, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { dearmor } from "../../src/protocol/pki/format/armor.js";
import { Tag, walkPackets } from "../../src/protocol/pki/format/packets.js";
import { withoutText } from "../../src/protocol/pki/without-text.js";
import { concat, hex } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { pgpKey, useGpg } from "../support/pgp.js";
import { person } from "../support/processes.js";
import { DAY, uniqueName, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
const admin = (...args) =>
  person(server).try(["admin", ...args], "", { DATABASE_URL: server.databaseUrl });
const post = (name, file) => rest(server.url).put(name, "pki", file);
const lookup = (op, { fingerprint }) =>
  server.fetch(`/pks/lookup?op=${op}&search=0x${fingerprint}`);
const send = (file) =>
  server.fetch("/pks/add", {
    method: "POST",
    body: new URLSearchParams({ keytext: openpgp.armor(openpgp.enums.armor.publicKey, file) }),
  });

/** A key whose every piece of text is `text`. */
async function keyWith(text = `spam ${uniqueName()}`) {
  const key = await pgpKey(undefined, [{ name: text }, { name: `${text} too` }]);
  const secret = await openpgp.readPrivateKey({ binaryKey: key.secret });
  const revoked = async (string) => (await secret.revoke({ flag: 0, string })).toPublic().write();
  const withRevokedId = secret.toPublic();
  withRevokedId.users[1] = await secret.users[1].revoke(secret.keyPacket, { string: text });
  return { ...key, text, revoked, withRevokedId: withRevokedId.write() };
}

async function publish(key, file, name = uniqueName()) {
  await server.provision(name, key.identity);
  expect((await post(name, file)).status).toBe(202);
  return name;
}

/** Whether the keyserver serves the key's text, and whether any row of a backup has it. */
async function traces(key) {
  const [got, index] = [await lookup("get", key), await lookup("index", key)];
  expect([index.status, [200, 404].includes(got.status)]).toEqual([got.status, true]);
  const served = concat(dearmor(Buffer.from(await got.text())), Buffer.from(await index.text()));
  const backup = (await admin("export")).stdout;
  return [Buffer.from(served).includes(key.text), backup.includes(hex(Buffer.from(key.text)))];
}

test("block erases the text of the name's present and former keys, and no upload restores it", async () => {
  const [former, present] = [await keyWith(), await keyWith()];
  const name = await publish(former, former.withRevokedId);
  await server.client().rotate(name, former.identity, present.identity);
  const reasoned = await present.revoked(present.text);
  await server.client().put(name, "pki", reasoned, present.identity);
  for (const key of [former, present]) expect(await traces(key)).toEqual([true, true]);
  // As in a database from 0.2.
  await server.sql((sql) => sql`delete from pgp_publishers`);

  const { code, stdout } = await admin("block", name, "--yes");
  expect([code, stdout]).toEqual([0, expect.stringMatching(/held\s+text and is erased/)]);
  for (const [key, file] of [
    [former, former.withRevokedId],
    [present, reasoned],
  ]) {
    const { name: other } = await server.provision(undefined, key.identity);
    expect((await post(other, file)).message).toContain("operator has blocked this OpenPGP key");
    await expect(server.client().put(other, "pki", file, key.identity)).rejects.toThrow(/blocked/);
    expect(await (await send(file)).text()).toContain("blocked");
    expect(await traces(key)).toEqual([false, false]);
    expect((await lookup("get", key)).status).toBe(404);
  }
  expect((await send(await present.revoked(""))).status).toBe(200);
  expect(await (await lookup("index", present)).text()).toMatch(/^pub:.*:r$/m);
  expect(await traces(present)).toEqual([false, false]);

  await admin("unblock", name);
  await publish(former, former.exported);
});

test("a name from 0.2 that the operator removed first is taken down all the same", async () => {
  const key = await keyWith();
  const name = await publish(key, key.withRevokedId);
  await server.sql((sql) => sql`delete from pgp_publishers`);
  await admin("remove", name, "--yes");
  expect(await traces(key)).toEqual([true, true]);
  await admin("block", name, "--yes");
  expect(await traces(key)).toEqual([false, false]);
});

test("a name that deleted itself first is taken down all the same", async () => {
  const key = await keyWith();
  const { name } = await server.provision(undefined, key.identity);
  await server.client().put(name, "pki", key.withRevokedId, key.identity);
  await server.client().delete(name, "key", key.identity);
  await server.phonebook.sweep();
  expect(await traces(key)).toEqual([true, true]);
  await admin("block", name, "--yes");
  expect(await traces(key)).toEqual([false, false]);
});

test("blocking a name spares a key that it copied, and block-key takes that from everyone", async () => {
  const key = await keyWith();
  const [owner, copier] = [await publish(key, key.withRevokedId), await publish(key, key.exported)];
  const { code, stderr } = await admin("block", copier, "--yes");
  expect([code, stderr]).toEqual([1, expect.stringContaining(`${key.fingerprint} ("${owner}")`)]);
  expect(await traces(key)).toEqual([true, true]);

  const spaced = `0x${key.fingerprint.toLowerCase().replace(/.{4}/g, "$& ")}`;
  const blocked = await admin("block-key", spaced, "--yes", "--json");
  expect(JSON.parse(blocked.stdout)).toMatchObject({ files: 1, revocation: "none" });
  expect((await rest(server.url).get(owner, "pki")).status).toBe(404);
  expect((await server.fetch(`/pks/lookup?op=index&search=${owner}`)).status).toBe(404);
  await server.catchUp();
  expect((await server.client().resolve(owner)).files.pki).toBeUndefined();
  expect(await traces(key)).toEqual([false, false]);
  expect((await admin("block", copier, "--yes")).code).toBe(0);

  await admin("unblock", copier);
  expect((await post(owner, key.exported)).status).toBe(400);
  expect((await admin("unblock-key", key.fingerprint)).code).toBe(0);
  expect((await post(owner, key.exported)).status).toBe(202);
  expect((await admin("block-key", key.fingerprint.slice(-16), "--yes")).code).toBe(2);
});

test("a file that slips past the block is removed when it is indexed", async () => {
  const key = await keyWith();
  await admin("block-key", key.fingerprint, "--yes");
  const { name } = await server.provision(undefined, key.identity);
  await server.sql(
    (sql) => sql`update names set pki = ${key.withRevokedId}, pki_fingerprint = ${key.fingerprint},
      pki_key_id = ${key.fingerprint.slice(-16)}, pki_rank = 1 where name = ${name}`,
  );
  expect(await (await lookup("index", key)).text()).not.toContain("uid:");
  expect(await traces(key)).toEqual([false, false]);
  expect((await rest(server.url).get(name, "pki")).status).toBe(404);
});

test("a revocation counts as text if any of its fields could hold some", async () => {
  const key = await keyWith();
  const secret = await openpgp.readPrivateKey({ binaryKey: key.secret });
  const isKept = async (fields) => {
    const signature = Object.assign(new openpgp.SignaturePacket(), {
      signatureType: 0x20,
      publicKeyAlgorithm: secret.keyPacket.algorithm,
      hashAlgorithm: 10,
      ...fields,
    });
    const config = { ...openpgp.config, nonDeterministicSignaturesViaNotation: false };
    await signature.sign(secret.keyPacket, { key: secret.keyPacket }, new Date(), false, config);
    const revoked = Object.assign(secret.toPublic(), { revocationSignatures: [signature] });
    return walkPackets(withoutText(revoked.write())).length === 2;
  };
  const notation = (name, value) => ({ rawNotations: [{ name, value: Buffer.from(value) }] });
  const SALT = "salt@notations.openpgpjs.org";
  expect([await isKept({}), await isKept(notation(SALT, Buffer.alloc(32)))]).toEqual([true, true]);
  for (const fields of [
    { reasonForRevocationFlag: 2, reasonForRevocationString: "x" },
    { policyURI: "x" },
    { signersUserID: "x" },
    notation("x@example.org", ""),
    notation(SALT, "купите наш товар"),
    notation(SALT, Buffer.alloc(33)),
  ])
    expect(await isKept(fields), JSON.stringify(fields)).toBe(false);
});

describeWith(["gpg", "dirmngr"], "gpg", () => {
  const newGpg = useGpg();

  test("still learns that a blocked key is revoked", async () => {
    const [key, gpg] = [await keyWith(), newGpg()];
    writeFileSync(join(gpg.home, "dirmngr.conf"), "no-use-tor\nstandard-resolver\n");
    const keyserver = ["--keyserver", `hkp://127.0.0.1:${server.port}`];
    const name = await publish(key, key.exported);
    await gpg([...keyserver, "--recv-keys", key.fingerprint]);
    for (const reason of [key.text, ""]) await post(name, await key.revoked(reason));
    expect((await admin("block", name, "--yes")).stdout).toMatch(/Only\s+its\s+revocation/);

    expect(await traces(key)).toEqual([false, false]);
    const served = dearmor(Buffer.from(await (await lookup("get", key)).text()));
    expect(walkPackets(served).map(({ tag }) => tag)).toEqual([6, Tag.signature]);
    const listing = async () => (await gpg(["--with-colons", "--list-keys"])).stdout;
    expect(await listing()).not.toMatch(/^pub:r:/m);
    await gpg([...keyserver, "--refresh-keys"]);
    expect(await listing()).toMatch(/^pub:r:/m);
  });
});

test("who published a key is forgotten along with the key", async () => {
  const key = await keyWith();
  await server
    .client()
    .rotate(await publish(key, key.withRevokedId), key.identity, Identity.generate());
  server.clock.offset = 800 * DAY;
  await server.phonebook.sweep();
  expect(await server.sql((sql) => sql`select from pgp_publishers`)).toHaveLength(0);
});
