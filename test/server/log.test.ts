import { createHash } from "node:crypto";
import { expect, onTestFinished, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { EPOCH_INTERVAL_MS } from "../../src/protocol/log/entry.js";
import { EMPTY_CHAIN, extendChain } from "../../src/protocol/log/map.js";
import { openEpoch } from "../../src/protocol/log/proof.js";
import { recordHash } from "../../src/protocol/log/record.js";
import { isConsistent } from "../../src/protocol/log/tree.js";
import { concat, hex } from "../support/files.js";
import { reasonOf, rest } from "../support/interfaces.js";
import { pgpKey } from "../support/pgp.js";
import { CLI, eventually, succeed } from "../support/processes.js";
import { recoveryRequest } from "../support/recovery.js";
import { insertNames, logOf } from "../support/served-log.js";
import { DAY, failureOf, launch, uniqueName, useServer } from "../support/server.js";

const server = useServer();

async function own(settings) {
  const started = await launch(settings);
  onTestFinished(() => started.stop());
  return started;
}

test("each change of keys is logged once, and no routine write is", async () => {
  const [log, api] = [logOf(server), rest(server.url)];
  const { identity: owner, exported } = await pgpKey();
  const { name, key } = await server.provision(undefined, owner);
  const write = async (file, content) =>
    expect((await api.put(name, file, content, owner)).status).toBe(202);
  const encryptionKey = Buffer.alloc(32, 7);
  await write("key", concat(key, encryptionKey));
  await write("key", concat(key, encryptionKey, Buffer.from("free bytes")));
  await write("gua", Buffer.from("::1"));
  await server.client().put(name, "pki", exported, owner);
  const pki = Buffer.from(await (await server.fetch(`/${name}/pki`)).arrayBuffer());
  const { record } = await log.prove(name.toUpperCase());
  expect(record.revision).toBe(5);
  expect(hex(record.state.encryptionKey)).toBe(hex(encryptionKey));
  expect(hex(record.state.pkiDigest)).toBe(createHash("sha256").update(pki).digest("hex"));

  const [paper, thief, heir] = [1, 2, 3].map(() => Identity.generate());
  const state = async () => (await server.rpc.getRecord({ name })).record;
  await recoveryRequest(await state(), "set", owner, paper)(server.rpc);
  await server.client().rotate(name, owner, thief);
  await recoveryRequest(await state(), "recover", paper, heir)(server.rpc);
  expect((await log.kinds(name)).join()).toBe(
    "provisioned,changed,changed,changed,rotated,recovered",
  );
  const last = (await log.prove(name)).record.state;
  expect([last.owner.key, last.recoveryKey].map(hex)).toEqual(
    [heir, paper].map(({ publicKey }) => hex(publicKey.key)),
  );
  expect([last.recoveryCounter, last.pkiDigest.length]).toEqual([2, 0]);
});

test("a tombstone erases a name, whose chain a new registration continues", async () => {
  const log = logOf(server);
  const { name, identity } = await server.provision();
  await log.prove(name);
  await server.client().delete(name, "key", identity);
  expect(await log.kinds(name)).toEqual(["erased", "deleted"]);
  const traces = await server.sql(
    (sql) => sql`
      select from log_names where name = ${name} union all
      select from log_records where position(${Buffer.from(identity.publicKey.key)} in record) > 0`,
  );
  expect(traces.length).toBe(0);

  await server.provision(name);
  await succeed([...CLI, "admin", "remove", name, "--yes", "--database-url", server.databaseUrl]);
  await server.provision(name);
  expect((await log.kinds(name)).join()).toBe("erased,erased,erased,removed,provisioned");
  const chain = (await log.rpc.getChain({ name })).links
    .map(({ content }) => (content.case === "record" ? recordHash(content.value) : content.value))
    .reduce(extendChain, EMPTY_CHAIN);
  expect(hex(chain.head)).toBe(hex((await log.prove(name)).chain.head));
  expect((await log.rpc.getChain({ name, afterVersion: 4n })).links.length).toBe(1);
  expect((await log.rpc.getChain({ name, afterVersion: 2n ** 64n - 1n })).links).toEqual([]);
});

test("an expired name gets its tombstone when it is asked for, swept or taken", async () => {
  const aged = await own();
  const log = logOf(aged);
  for (const name of ["asked", "swept", "taken"]) await aged.provision(name);
  aged.clock.offset = 800 * DAY;
  await aged.catchUp();
  expect(await log.kinds("asked")).toEqual(["erased", "expired"]);
  await aged.provision("taken");
  expect(await aged.phonebook.sweep()).toBe(1);
  expect(await log.kinds("swept")).toEqual(["erased", "expired"]);
  expect(await log.kinds("taken")).toEqual(["erased", "expired", "provisioned"]);
});

test("a quiet log gets an epoch every five minutes, and gets over a clock that was far ahead", async () => {
  const quiet = await own({ metricsPort: 0 });
  const log = logOf(quiet);
  const epoch = async () => (await log.prove("nobody")).epoch;
  const first = await epoch();
  expect(first.checkpoint.size).toBe(1);
  quiet.clock.offset = EPOCH_INTERVAL_MS - 100_000;
  const metrics = await (await fetch(`http://[::1]:${quiet.metricsPort}/metrics`)).text();
  expect(metrics).toMatch(/^densys_log_epoch_age_seconds 2\d\d/m);
  expect(metrics).toMatch(/^densys_log_queued_changes 0$/m);
  quiet.clock.offset = EPOCH_INTERVAL_MS;
  await quiet.catchUp();
  expect((await epoch()).checkpoint.size).toBe(2);
  const second = await epoch();
  expect(second.time - first.time).toBeGreaterThanOrEqual(EPOCH_INTERVAL_MS);
  quiet.clock.offset = 800 * DAY;
  await quiet.catchUp();
  expect((await epoch()).checkpoint.size).toBe(3);
  quiet.clock.offset = 0;
  await quiet.catchUp();
  expect((await epoch()).checkpoint.size).toBe(4);
  expect((await epoch()).time.getTime()).toBeLessThanOrEqual(Date.now());
});

test("two servers share one log, which only grows", async () => {
  const first = await own();
  const second = await own({ databaseUrl: first.databaseUrl });
  const log = logOf(second);
  const before = (await log.prove("nobody")).epoch.checkpoint;
  const made = await Promise.all(
    Array.from({ length: 40 }, (_, index) => (index % 2 ? first : second).provision()),
  );
  await first.sql((sql) => insertNames(sql, "bulk", 1200, { queued: true }));
  await first.catchUp();
  expect((await log.replay()).length).toBe(1240);
  const proven = await log.proveAll([...made.map(({ name }) => name), "bulk7", "nobody"]);
  expect(proven.map(({ chain }) => chain.version)).toEqual([...Array(41).fill(1), 0]);

  await first.provision("last");
  const middle = proven[0].epoch.checkpoint;
  for (const old of [before, middle]) {
    const { epoch } = await log.rpc.prove({ name: "last", knownSize: BigInt(old.size) });
    const { checkpoint } = openEpoch(await log.policy(), epoch);
    expect(isConsistent(old, checkpoint, epoch.consistency)).toBe(true);
  }
  const sizes = { oldSize: BigInt(before.size), newSize: BigInt(middle.size) };
  const { consistency } = await log.rpc.proveConsistency(sizes);
  expect(isConsistent(before, middle, consistency)).toBe(true);
  for (const wrong of [{ newSize: 2n ** 64n - 1n }, { newSize: 0n }]) {
    const failure = await failureOf(log.rpc.proveConsistency({ ...sizes, ...wrong }));
    expect(reasonOf(failure)).toBe("MALFORMED_REQUEST");
  }
  const ahead = await log.rpc.prove({ name: "last", knownSize: 2n ** 64n - 1n });
  expect(ahead.epoch.consistency).toEqual([]);
});

test("concurrent proofs share their reads, and each is true of its own epoch", async () => {
  const started = await own();
  const log = logOf(started);
  // Those of the second round go through nodes that the server kept in the first.
  for (const prefix of ["early", "late"]) {
    await started.sql((sql) => insertNames(sql, prefix, 40, { queued: true }));
    const names = Array.from({ length: 20 }, (_, index) => `${prefix}${31 + index}`);
    const proven = await Promise.all(names.map(log.prove));
    expect(proven.map(({ chain }) => chain.version)).toEqual(names.map((_, at) => +(at < 10)));
  }
  const kept = (sql) => sql`select from log_names where vrf_proof is not null`;
  await eventually(async () => expect(await started.sql(kept)).toHaveLength(20));
});

test("the public files have their headers, and the name log keeps its files", async () => {
  const named = await own({ publicUrl: "https://keys.example/" });
  const { key } = await named.provision("log");
  const log = logOf(named);
  await log.prove("log");
  const base = await log.base();
  expect(hex(new Uint8Array(await (await named.fetch("/log/key")).arrayBuffer()))).toBe(hex(key));
  expect((await log.policy()).logs[0].url).toBe(base.replace(named.url, "https://keys.example"));
  expect(await (await named.fetch("/log/policy")).text()).toBe(
    (await log.rpc.getPolicy({})).policy,
  );

  const forever = "public, max-age=31536000, immutable";
  for (const [url, status, caching, init] of [
    [`${named.url}/log/policy`, 200, "no-cache"],
    [`${base}/checkpoint`, 200, "no-cache"],
    [`${base}/tile/0/000.p/1`, 200, forever],
    [`${base}/tile/entries/000.p/2`, 200, forever, { method: "HEAD" }],
    [`${base}/tile/entries/000.p/4`, 404, "no-store"],
    [`${base}/tile/0/000`, 404, "no-store"],
    [`${base}/tile/63/x999/x999/x999/x999/999`, 404, "no-store"],
    [`${base}/tile/0/0`, 404, "no-store"],
    [`${named.url}/log/00000000/checkpoint`, 404, "no-store"],
    [`${named.url}/log/00000000/tile/0/000.p/1`, 404, "no-store"],
    [`${base}/checkpoint`, 405, "no-store", { method: "POST" }],
    [`${base}/checkpoint`, 204, null, { method: "OPTIONS" }],
  ]) {
    const answer = await fetch(url, init);
    const headers = ["cache-control", "access-control-allow-origin"].map((name) =>
      answer.headers.get(name),
    );
    expect([url, answer.status, ...headers]).toEqual([url, status, caching, "*"]);
  }
});

test("absences have a limit of their own, and each name its own outcome", async () => {
  const limited = await own({ rateLimit: "on" });
  const { rpc } = logOf(limited);
  const { name } = await limited.provision();
  const outcomes = async (names) =>
    (await rpc.batchProve({ names })).results.map(
      ({ outcome }) => outcome.value.message ?? "proof",
    );
  await limited.catchUp();
  expect((await rpc.prove({ name })).proof.record).not.toHaveLength(0);
  const flood = await Promise.all(
    Array.from({ length: 14 }, () => outcomes([name, ...Array.from({ length: 99 }, uniqueName)])),
  );
  expect(new Set(flood.map(([first]) => first))).toEqual(new Set(["proof"]));
  expect(flood.filter(([, second]) => second === "proof").length).toBeGreaterThanOrEqual(10);
  expect(flood.flat().join()).toContain("too many proofs of absence");

  expect((await outcomes(["", name, name])).map((one) => one === "proof")).toEqual([
    false,
    true,
    true,
  ]);
  expect(reasonOf(await failureOf(rpc.prove({ name: "" })))).toBe("INVALID_NAME");
  for (const names of [[], Array(101).fill(name)]) {
    expect(reasonOf(await failureOf(rpc.batchProve({ names })))).toBe("MALFORMED_REQUEST");
  }
});
