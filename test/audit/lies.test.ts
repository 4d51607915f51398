import { expect, onTestFinished, test, vi } from "vitest";
import { audit } from "../../src/audit/audit.js";
import { checkEvidence } from "../../src/audit/replica/evidence.js";
import { findMisdated } from "../../src/audit/replica/misdated.js";
import { diskFolder } from "../../src/cli/commands/audit/disk-folder.js";
import { PinnedLog } from "../../src/client/log/pinned-log.js";
import { Prover } from "../../src/client/log/prover.js";
import { Connection } from "../../src/client/net/connection.js";
import { DensysError } from "../../src/protocol/base/errors.js";
import { formatSignatures, parseNote, signatureBy, signNote } from "../../src/protocol/log/note.js";
import { formatPolicy, parsePolicy } from "../../src/protocol/log/policy.js";
import { hex, tempDir, tempFile } from "../support/files.js";
import { serveLog } from "../support/log-server.js";
import { MemoryLog, seedOf, stateOf, witnessKey } from "../support/memory-log.js";
import { mlDsaWitness, witnessLine } from "../support/ml-dsa-witness.js";
import { CLI, eventually, start } from "../support/processes.js";
import { randomFrom, SEED } from "../support/random.js";
import { failureOf } from "../support/server.js";
import { addCheckpoint, FALSE_ENTRIES, logOf, requestFor, spawnWitness } from "./scene.js";

const [MINUTE, DAY] = [60_000, 86_400_000];
const change = (log, seed = "next") => log.record("name-0", stateOf(seedOf(seed)));

/** A served log, with a client's view of it and an auditor. */
async function scene(log, { policy, given } = {}) {
  const [served, folder] = [await serveLog(log), diskFolder(tempDir())];
  if (policy) {
    served.instead.getPolicy = () => ({ policy });
    served.instead.file = (path) => (path === "/log/policy" ? policy : undefined);
  }
  const connection = new Connection({ server: served.url });
  const pinned = new PinnedLog(connection, new Map(), given);
  const look = () => new Prover(connection, pinned).look("name-0", 10_000);
  const run = async (more) => {
    const pin = await pinned.get();
    return audit({
      server: served.url,
      folder,
      policy: pin?.policy,
      checkpoint: pin?.latest?.checkpoint,
      ...more,
    });
  };
  return { served, pinned, look, run };
}

const both = (a, b) => `${a.policy.split("\n")[0]}\n${b.policy}`;

test.each([
  ["log.test", false],
  ["log.test", true],
  ["second.test", false],
  ["second.test", true],
])("a client believes and audits one log of two: %s, policy given %s", async (origin, isGiven) => {
  const [first, second] = [logOf(), logOf(0, { origin, seed: seedOf("second") })];
  const policy = both(first, second);
  const { served, pinned, look, run } = await scene(second, {
    policy,
    given: isGiven ? policy : undefined,
  });
  await expect(run()).rejects.toThrow("names 2 logs");
  await look();
  expect(await run()).toMatchObject({
    log: expect.stringContaining(second.id),
    warnings: [expect.stringContaining("names 2 logs")],
  });
  await expect(run({ policy: first.policy })).rejects.toThrow("not signed by the expected log");
  FALSE_ENTRIES["false map"](second);
  await look();
  await expect(run()).rejects.toThrow("false map");

  // Even the same entries are refused under the other key.
  served.log = Object.assign(second.fork(), { signer: first.signer, id: first.id });
  served.log.epoch();
  expect((await failureOf(look())).problem).toBe("log_changed");
  await expect(run()).rejects.toThrow("vanished");
  if (isGiven) return;
  await pinned.accept(first.policy);
  expect((await look()).proof.log).toBe(hex(first.signer.key));
});

test("a witness cosigns one log of two, and goes on when a clock is put right", async () => {
  const [log, second] = [logOf(), logOf(0, { seed: seedOf("second") })];
  log.epoch({ time: new Date(Date.now() + 30 * DAY) });
  change(log).epoch();
  const { served } = await scene(log, { policy: both(log, second) });
  const witness = await spawnWitness(served.url);
  const statusOf = async (one) => (await addCheckpoint(witness, await requestFor(one, 0))).status;
  await expect.poll(() => statusOf(log), { timeout: 20_000 }).toBe(200);
  expect(await statusOf(second)).toBe(403);
});

test("an epoch dated ahead fails audits until its time is over and reported", async () => {
  vi.useFakeTimers({ toFake: ["Date"] });
  onTestFinished(() => vi.useRealTimers());
  const [log, day] = [logOf(), Date.now() + 30 * DAY];
  const { run } = await scene(log);
  log.epoch({ time: new Date(Date.now() + 14 * MINUTE) });
  change(log).epoch();
  expect((await run()).warnings).toEqual([]);

  log.epoch({ time: new Date(day) });
  await expect(run()).rejects.toThrow("clock is ahead");
  change(log).epoch();
  const window = `from ${new Date(day - 15 * MINUTE).toISOString()} to ${new Date(day + 15 * MINUTE).toISOString()}`;
  const warned = { warnings: [expect.stringContaining(window)] };
  const absent = { folder: diskFolder(tempDir()) };
  for (const auditor of [{}, absent]) {
    await expect(run(auditor)).rejects.toThrow(window);
    expect(await run(auditor)).toMatchObject(warned);
  }
  vi.setSystemTime(day);
  log.epoch();
  await expect(run()).rejects.toThrow(window);
  await expect(run()).rejects.toThrow(window);
  vi.setSystemTime(day + DAY);
  log.epoch();
  expect(await run()).toMatchObject(warned);
  await expect(run(absent)).rejects.toThrow("could have been shown");
  await expect(run({ folder: diskFolder(tempDir()) })).rejects.toThrow(window);
});

test("exactly the epochs that a change dated 15 minutes earlier follows are misdated", () => {
  const random = randomFrom(SEED);
  for (let round = 0; round < 2000; round++) {
    const [entries, times] = [[], []];
    for (let count = random.below(9); count > 0; count--) {
      entries.push((entries.at(-1) ?? -1) + 1 + random.below(2));
      times.push(random.below(16) * 5 * MINUTE);
    }
    const deceiving = [...times.keys()].filter((i) =>
      times.some(
        (time, j) => j > i && entries[j] - entries[i] > j - i && times[i] - time >= 15 * MINUTE,
      ),
    );
    const found = findMisdated({ entries, times });
    const within = ({ first, last }) =>
      [...times.keys()].filter((i) => first <= entries[i] && entries[i] <= last);
    expect(found.flatMap(within)).toEqual(deceiving);
    for (const run of found) {
      const dates = within(run).map((i) => times[i]);
      expect([run.from, run.until]).toEqual([
        Math.min(...dates) - 15 * MINUTE,
        Math.max(...dates) + 15 * MINUTE,
      ]);
    }
  }
});

const check = (evidence) => checkEvidence([JSON.stringify(evidence)]);
async function stored(log) {
  const { checkpoint, entry, inclusion } = await log.proveEpoch();
  return { checkpoint, entry: hex(entry), inclusion: inclusion.map(hex) };
}

test.each([
  ["two histories", 1, (other) => change(other, "thief")],
  [
    "two histories",
    5,
    (other) => {
      for (let n = 0; n < 40; n++) change(other, n);
    },
  ],
  ["second VRF key", 0, (other) => other.useVrf(seedOf("second"))],
])("a client's evidence proves %s (%i)", async (fault, changes, lie) => {
  const log = logOf();
  const other = log.fork();
  for (let n = 0; n < changes; n++) change(log);
  if (changes) log.epoch();
  const { served, look } = await scene(log);
  await look();
  lie(other);
  other.epoch();
  served.log = other;
  const { evidence } = await failureOf(look());
  expect((await check(evidence)).fault).toMatch(fault);
  const file = JSON.stringify(
    { format: "densys-log-1", key: "evidence", value: evidence },
    null,
    2,
  );
  const command = start([...CLI, "audit", "--evidence", tempFile(file)]);
  await eventually(() => expect(command.code, command.stderr).toBe(4));
  expect(command.stdout).toMatch(fault);
});

test("no client's evidence proves anything against an honest log", async () => {
  const [log, random, epochs] = [new MemoryLog(), randomFrom(SEED), []];
  for (let n = 0; n < 18; n++) {
    log.epoch();
    epochs.push(await stored(log));
  }
  const { policy } = log;
  for (let round = 0; round < 100; round++) {
    const [a, b] = [random.below(18), random.below(18)];
    const proof = await log.consistency(1 + Math.min(a, b), 1 + Math.max(a, b));
    const consistency = proof.map(hex);
    if (round % 2) consistency.splice(random.below(3), random.below(2), hex(seedOf(round)));
    const found = await check({ policy, before: epochs[a], shown: epochs[b], consistency });
    expect(found.fault).toBeUndefined();
    expect(found.shows).toMatch(b < a ? "shorter was shown after" : "could not show");
  }
  const [before, last] = epochs.slice(-2);
  const ofName = { name: "name-0", remembered: { version: 9, head: hex(seedOf(1)) }, proof: last };
  expect((await check({ policy, before, shown: ofName })).shows).toMatch("another past");
  const foreign = logOf(0, { seed: seedOf("forger"), vrfSeed: seedOf("forger") });
  const forged = await stored(foreign);
  for (const shown of [
    forged,
    { ...last, entry: forged.entry },
    { ...last, inclusion: forged.inclusion },
    7,
  ])
    await expect(check({ policy: both(log, foreign), before, shown })).rejects.toThrow(DensysError);
});

test("an ML-DSA-44 witness counts, and one of an unknown type does not", async () => {
  const [log, pq, odd] = [logOf(), mlDsaWitness("pq"), witnessLine("odd", 99, seedOf(1))];
  const policyOf = (count) =>
    `${log.policy.split("\n")[0]}\n${pq.line}\n${odd.line}\ngroup g ${count} pq odd\nquorum g\n`;
  expect(formatPolicy(parsePolicy(policyOf(1)))).toBe(policyOf(1));
  const { checkpoint, size, root } = log.published;
  const cosign = (end) => {
    const unknown = { name: "odd", keyId: odd.id, signature: seedOf(2) };
    log.published.checkpoint =
      checkpoint + formatSignatures([unknown, pq.cosign({ origin: "log.test", size: end, root })]);
  };
  const { look, run } = await scene(log, { policy: policyOf(1) });
  await expect(run()).rejects.toThrow("lacks the witnesses");
  cosign(size + 1);
  await expect(look()).rejects.toThrow("is false");
  cosign(size);
  expect((await look()).proof.witnesses).toBe(1);
  expect((await run()).witnesses).toEqual(["pq"]);

  const unmet = await scene(log, { policy: policyOf(2) });
  for (const attempt of [unmet.look, unmet.run])
    await expect(attempt()).rejects.toThrow(/cannot be met.*odd.*type 99/);
});

test("a false signature beside a true one by the same key is refused", () => {
  const log = logOf();
  const { text } = parseNote(log.published.checkpoint);
  for (const key of [log.signer, witnessKey("w")]) {
    const [good, bad] = [text, "other\n"].map((signed) => signNote(key, signed, new Date()));
    expect(signatureBy(key, { text, signatures: [good, good] })).toBe(good);
    for (const signatures of [
      [good, bad],
      [bad, good],
    ])
      expect(() => signatureBy(key, { text, signatures })).toThrow("is false");
  }
});
