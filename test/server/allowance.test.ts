import * as openpgp from "openpgp";
import { expect, onTestFinished, test } from "vitest";
import { Identity, RecoveryPhrase } from "../../src/client/index.js";
import { concat } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { DAY, failureOf, launch } from "../support/server.js";

async function limited(settings) {
  const server = await launch({ rateLimit: "on", ...settings });
  onTestFinished(() => server.stop());
  return server;
}

/** As after 100 bound changes, and `overdrawn` more. */
const spend = (server, overdrawn = 0) =>
  server.sql((sql) => {
    const fullAt = new Date(Date.now() + ((100 + overdrawn) * DAY) / 10);
    return sql`update names set allowance_full_at = ${fullAt}, bound_allowance_full_at = ${fullAt}`;
  });

const keyFile = (identity, serial) => concat(identity.publicKey.key, Buffer.alloc(32, serial));

test("100 changes pass on two servers together, then 10 a day, and replays spare bound writes", async () => {
  const one = await limited();
  const servers = [one, await limited({ databaseUrl: one.databaseUrl })];
  const { name, identity } = await one.provision();
  const bare = async (serial) =>
    (await rest(servers[serial % 2].url).put(name, "key", keyFile(identity, serial), identity))
      .status;
  for (let count = 0; count < 100; count++) expect(await bare(count % 2)).toBe(202);
  expect([await bare(0), await bare(1)]).toEqual([429, 202]);

  const clients = servers.map((server) => server.client({ retries: 0 }));
  const bound = (serial) =>
    clients[serial % 2].put(name, "key", keyFile(identity, serial), identity);
  for (let serial = 2; serial < 102; serial++) await bound(serial);
  const refusal = await failureOf(bound(102));
  expect(refusal.reason).toBe("rate_limited");
  expect(refusal.retryAfterSeconds).toBeGreaterThan(8000);

  for (const { clock } of servers) clock.offset = DAY;
  for (let serial = 102; serial < 112; serial++) await bound(serial);
  expect([(await failureOf(bound(112))).reason, await bare(112)]).toEqual(["rate_limited", 429]);
});

test("a spent allowance holds up no routine write, lock, deletion or recovery", async () => {
  const server = await limited();
  const { identity, exported } = await pgpKey();
  const [{ name }, client] = [await server.provision("ann", identity), server.client()];
  const phrase = RecoveryPhrase.generate();
  await client.put(name, "key", keyFile(identity, 1), identity);
  await client.put(name, "pki", exported, identity);
  await client.setRecoveryKey(name, identity, phrase);
  await spend(server);

  await client.put(name, "key", concat(keyFile(identity, 1), "free bytes"), identity);
  await client.put(name, "gua", "::1", identity);
  await client.lock(name, identity);
  await client.delete(name, "pki", identity);
  for (const change of [
    () => client.put(name, "pki", exported, identity),
    () => client.rotate(name, identity, Identity.generate()),
    () => client.replaceRecoveryKey(name, phrase, RecoveryPhrase.generate()),
  ]) {
    expect((await failureOf(change())).reason).toBe("rate_limited");
  }

  const peer = server.client();
  await peer.resolve(name);
  const heirs = [1, 2, 3].map(() => Identity.generate());
  for (const heir of heirs) await client.recover(name, phrase, heir);
  const { changes } = await server.rpc.getRecoveryHistory({ name });
  expect(changes.map(({ counter }) => counter)).toEqual([1n, 4n]);
  expect((await peer.resolve(name)).owner).toEqual(heirs[2].publicKey);
  await client.removeRecoveryKey(name, phrase);
  await client.delete(name, "key", heirs[2]);
});

async function revoked({ secret }) {
  const key = await openpgp.readPrivateKey({ binaryKey: secret });
  return (await openpgp.revokeKey({ key, format: "binary" })).publicKey;
}

test.each(["signed", "unsigned"])("nor a revocation that is %s", async (how) => {
  const [server, key] = [await limited(), await pgpKey()];
  const [{ name }, client] = [await server.provision("bo", key.identity), server.client()];
  await client.put(name, "pki", key.exported, key.identity);
  await spend(server, how === "signed" ? 0 : 100);
  if (how === "signed") await client.put(name, "pki", await revoked(key), key.identity);
  else await client.revokeOpenPgpKey(name, await revoked(key));
  expect((await client.get(name, "pki")).revoked).toBeTruthy();
});

test("revocations of keys that are not in pki cannot be stored without bound", async () => {
  const [server, key] = [await limited(), await pgpKey()];
  const [{ name }, content] = [await server.provision("cy", key.identity), await revoked(key)];
  await server.client().lock(name, key.identity);
  const upload = async () => (await rest(server.url).put(name, "pki", content)).status;
  await spend(server, 100);
  expect(await upload()).toBe(429);
  await spend(server, 99);
  expect([await upload(), await upload()]).toEqual([202, 202]);
});
