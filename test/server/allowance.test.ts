import { randomBytes } from "node:crypto";
import * as openpgp from "openpgp";
import { expect, onTestFinished, test } from "vitest";
import { Identity, RecoveryPhrase } from "../../src/client/index.js";
import { STORAGE_DAYS_AT_ONCE, STORAGE_DEFAULTS } from "../../src/phonebook/limits/capacity.js";
import { Gate } from "../../src/phonebook/limits/gate.js";
import { concat } from "../support/files.js";
import { bareSign, rest } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { DAY, failureOf, launch } from "../support/server.js";

async function limited(settings) {
  const server = await launch({ rateLimit: "on", ...settings });
  onTestFinished(() => server.stop());
  return server;
}

/** As after a flood: every allowance that has been used is empty, the address's among them. */
const spendAll = (server) =>
  server.sql((sql) => {
    const fullAt = new Date(Date.now() + STORAGE_DAYS_AT_ONCE * DAY);
    return sql`update allowances set full_at = ${fullAt}`;
  });

const keyFile = (identity) => concat(identity.publicKey.key, randomBytes(32));
const refused = async (write) => expect((await failureOf(write)).reason).toBe("rate_limited");

/** Writes new encryption keys at once, each from an address to a name, and counts those taken. */
async function flood(writes) {
  const answers = await Promise.all(
    writes.map(([server, from, { name, identity }]) => {
      const content = keyFile(identity);
      const body = concat(bareSign(identity, content), content);
      const headers = { "x-forwarded-for": from };
      return server.fetch(`/${name}/key`, { method: "POST", headers, body });
    }),
  );
  for (const { status, headers } of answers.filter(({ status }) => status !== 202)) {
    expect([status, Number(headers.get("retry-after")) > 0]).toEqual([429, true]);
  }
  return answers.filter(({ status }) => status === 202).length;
}

test("an address has one allowance on all servers, which a network shares and an exempt one lacks", async () => {
  // One new encryption key a day.
  const settings = {
    storagePerAddress: 800,
    trustedProxies: ["::1"],
    storageExempt: ["10.0.0.0/8"],
  };
  const one = await limited(settings);
  const servers = [one, await limited({ ...settings, databaseUrl: one.databaseUrl })];
  const owners = await Promise.all(Array.from({ length: 10 }, () => one.provision()));
  const from = (prefix) =>
    flood(owners.map((owner, index) => [servers[index % 2], `${prefix}${index + 1}`, owner]));
  expect(await from("2001:db8:0:1::")).toBe(6);
  expect(await from("2001:db8:0:2::")).toBe(6);
  expect(await from("2001:db8:0:3::")).toBe(0);
  expect(await from("2001:db8:0:100::")).toBe(6);
  expect(await flood(owners.map((owner) => [one, "10.0.0.1", owner]))).toBe(10);

  for (const { clock } of servers) clock.offset = DAY;
  await one.phonebook.sweep();
  expect(await from("2001:db8:0:1::")).toBe(1);
  one.clock.offset = 8 * DAY;
  await one.phonebook.sweep();
  expect(await one.sql((sql) => sql`select from allowances`)).toHaveLength(0);
});

test("replays spare a name's bound writes, and its allowance outlasts its deletion", async () => {
  const server = await limited({ storagePerName: 1000 });
  const [owner, client] = [await server.provision(), server.client({ retries: 0 })];
  const { name, identity } = owner;
  expect(await flood(Array(10).fill([server, "::1", owner]))).toBe(7);
  await client.put(name, "key", keyFile(identity), identity);
  await client.delete(name, "key", identity);
  const refusal = await failureOf(client.provision(name, identity));
  expect(refusal.message).toMatch(/this name has used up .* try again in \d+ min/);
  server.clock.offset = refusal.retryAfterSeconds * 1000;
  await server.provision(name);
});

test("200 devices behind one address can each have a name, a phrase and an OpenPGP key", async () => {
  const server = await limited({ storagePerAddress: STORAGE_DEFAULTS.perAddress / 200 });
  const [{ identity, exported }, client] = [await pgpKey(), server.client({ retries: 0 })];
  const name = "sensor-123.hall";
  await client.provision(name, identity);
  await client.put(name, "key", keyFile(identity), identity);
  await client.setRecoveryKey(name, identity, RecoveryPhrase.generate());
  await client.put(name, "pki", exported, identity);
  await refused(client.provision("one-more", identity));
  await server.provision("invited");
});

test("spent allowances hold up no routine write, lock, deletion or first recoveries", async () => {
  const server = await limited();
  const { identity, exported } = await pgpKey();
  const [{ name }, client] = [await server.provision("ann", identity), server.client()];
  const [phrase, key] = [RecoveryPhrase.generate(), keyFile(identity)];
  await client.put(name, "key", key, identity);
  await client.put(name, "pki", exported, identity);
  await client.put(name, "gua", `::1\n${"x".repeat(900)}`, identity);
  await client.setRecoveryKey(name, identity, phrase);
  await spendAll(server);

  await client.put(name, "gua", "::1", identity);
  await client.put(name, "key", concat(key, "x".repeat(900)), identity);
  await client.lock(name, identity);
  await client.delete(name, "pki", identity);
  await refused(client.put(name, "gua", `::1\n${"x".repeat(900)}`, identity));
  await refused(client.put(name, "pki", exported, identity));
  await refused(client.rotate(name, identity, Identity.generate()));

  const peer = server.client();
  await peer.resolve(name);
  const heirs = [0, 1, 2].map(() => Identity.generate());
  await client.recover(name, phrase, heirs[0]);
  await client.recover(name, phrase, heirs[1]);
  await refused(client.recover(name, phrase, heirs[2]));
  expect((await peer.resolve(name)).owner).toEqual(heirs[1].publicKey);
  await client.removeRecoveryKey(name, phrase);
  await client.delete(name, "key", heirs[1]);
});

test("an urgent write does not wait behind its address's others", async () => {
  const gate = new Gate(true);
  const write = (isUrgent) => gate.write("::1", async () => ({ changed: true }), isUrgent);
  const others = Promise.all(Array.from({ length: 400 }, () => write(false)));
  const urgent = write(true);
  await refused(others);
  expect(await urgent).toEqual({ changed: true });
});

async function revoked({ secret }, string = "") {
  const key = await openpgp.readPrivateKey({ binaryKey: secret });
  const reasonForRevocation = { flag: 0, string };
  return (await openpgp.revokeKey({ key, reasonForRevocation, format: "binary" })).publicKey;
}

const sendKeys = async (server, binaryKey) => {
  const keytext = (await openpgp.readKey({ binaryKey })).armor();
  return server.fetch("/pks/add", { method: "POST", body: new URLSearchParams({ keytext }) });
};

test.each(["signed", "unsigned", "keyserver"])("nor a revocation: %s", async (how) => {
  const [server, key] = [await limited(), await pgpKey()];
  const [{ name }, client] = [await server.provision("bo", key.identity), server.client()];
  await client.put(name, "pki", key.exported, key.identity);
  await spendAll(server);
  const content = await revoked(key);
  if (how === "signed") await client.put(name, "pki", content, key.identity);
  else if (how === "unsigned") await client.revokeOpenPgpKey(name, content);
  else expect((await sendKeys(server, content)).status).toBe(200);
  const { content: binaryKey } = await rest(server.url).get(name, "pki");
  expect(await (await openpgp.readKey({ binaryKey })).isRevoked()).toBe(true);

  // Only the first was paid for in advance.
  const long = await revoked(key, "x".repeat(2000));
  expect((await rest(server.url).put(name, "pki", long)).status).toBe(429);
  expect((await sendKeys(server, long)).status).toBe(429);
});

test("a subkey's revocation is served at once, though the file cannot take it in", async () => {
  const [server, key] = [await limited(), await pgpKey()];
  const { name } = await server.provision("di", key.identity);
  await server.client().put(name, "pki", key.exported, key.identity);
  await spendAll(server);
  const secret = await openpgp.readPrivateKey({ binaryKey: key.secret });
  secret.subkeys[0] = await secret.subkeys[0].revoke(secret.keyPacket);
  const { status, message } = await rest(server.url).put(name, "pki", secret.toPublic().write());
  expect([status, message]).toEqual([202, expect.stringContaining("pki file is unchanged")]);
  const found = await server.fetch(`/pks/lookup?op=get&options=mr&search=0x${key.fingerprint}`);
  const served = await openpgp.readKey({ armoredKey: await found.text() });
  expect(served.subkeys[0].revocationSignatures).toHaveLength(1);
});

test("the revocation of a key that is not in pki is paid for, and its replay is free", async () => {
  const [server, key] = [await limited(), await pgpKey()];
  const [{ name }, content] = [await server.provision("cy", key.identity), await revoked(key)];
  await server.client().put(name, "key", keyFile(key.identity), key.identity);
  await server.client().lock(name, key.identity);
  const upload = async () => (await rest(server.url).put(name, "pki", content)).status;
  await spendAll(server);
  expect(await upload()).toBe(429);
  expect(await server.sql((sql) => sql`select from pgp_revocations`)).toHaveLength(0);
  server.clock.offset = DAY;
  expect(await upload()).toBe(202);
  server.clock.offset = 0;
  expect(await upload()).toBe(202);
});
