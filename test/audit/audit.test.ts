import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { audit } from "../../src/audit/audit.js";
import { checkEvidence } from "../../src/audit/replica/evidence.js";
import { GrowingMap } from "../../src/audit/replica/growing-map.js";
import { diskFolder } from "../../src/cli/commands/audit/disk-folder.js";
import { EMPTY_CHAIN, extendChain, mapHash } from "../../src/protocol/log/map.js";
import { hex, tempDir } from "../support/files.js";
import { serveLog } from "../support/log-server.js";
import { seedOf, stateOf, witnessKey } from "../support/memory-log.js";
import { randomFrom, SEED } from "../support/random.js";
import { failureOf } from "../support/server.js";
import { FALSE_ENTRIES, logOf } from "./scene.js";

async function scene(log = logOf()) {
  const [served, path] = [await serveLog(log), tempDir()];
  const run = (more) => audit({ server: served.url, folder: diskFolder(path), ...more });
  const fault = async (more) => {
    const error = await failureOf(run(more));
    expect(error.reason, error.message).toBe("not_verified");
    return error.message;
  };
  return { log, served, path, run, fault };
}

const evidenceOf = (message) =>
  readFileSync(message.split("evidence is in ")[1], "utf8").trimEnd().split("\n");
const proved = async (lines) => (await checkEvidence(lines)).fault;

test("the growing map is the map, however alike its labels are", () => {
  const [random, map, leaves] = [randomFrom(SEED), new GrowingMap(), new Map()];
  const labels = [seedOf(0)];
  for (let step = 0; step < 2500; step++) {
    let label = step % 3 === 0 ? random.pick(labels) : seedOf(step);
    if (step % 50 === 7) {
      label = random.pick(labels).slice();
      label[random.pick([0, 1, 2, 31])] ^= 1 << random.below(8);
    }
    if (step < 30 || step % 500 === 499)
      expect(hex(map.root())).toBe(hex(mapHash([...leaves.values()])));
    labels.push(label);
    map.extend(label, seedOf(-step));
    const chain = extendChain(leaves.get(hex(label)) ?? EMPTY_CHAIN, seedOf(-step));
    leaves.set(hex(label), { label, ...chain });
  }
  expect(map.size).toBe(leaves.size);
});

test("an audit goes on where the last one stopped, and fetches damaged entries again", async () => {
  const { log, served, path, run } = await scene(logOf(600));
  served.instead.file = (file) => (file.includes("entries/002") ? 404 : undefined);
  await expect(run()).rejects.toThrow("withholds tile/entries/002");
  served.instead.file = undefined;
  const entries = log.entries.length;
  expect(await run()).toMatchObject({ entries, newEntries: entries - 512, names: 3, epochs: 5 });

  log.record("another", stateOf(seedOf(1))).epoch();
  served.paths.length = 0;
  expect(await run()).toMatchObject({ newEntries: 2, names: 4 });
  expect(served.paths.filter((file) => file.includes("entries"))).toHaveLength(1);

  const journal = join(
    path,
    readdirSync(path, { recursive: true }).find((file) => file.endsWith("entries")),
  );
  const whole = readFileSync(journal);
  writeFileSync(journal, whole.subarray(0, -3));
  expect(await run()).toMatchObject({ newEntries: 2, names: 4 });
  writeFileSync(
    journal,
    whole.map((byte, at) => (at === 20_000 ? ~byte : byte)),
  );
  expect(await run()).toMatchObject({ newEntries: entries + 2 - 256, names: 4 });
  expect(await run()).toMatchObject({ newEntries: 0 });
});

test.each(Object.keys(FALSE_ENTRIES))("the audit catches and proves: %s", async (lie) => {
  const { log, fault } = await scene(logOf(300));
  const index = log.entries.length;
  FALSE_ENTRIES[lie](log);
  log.record("later", stateOf(seedOf(1))).epoch();
  const message = await fault();
  expect(message).toMatch(new RegExp(`^entry ${index} .*${lie}`));
  expect(await fault()).toBe(message);
  const lines = evidenceOf(message);
  expect(await proved(lines)).toBe(message.split("; ")[0]);
  // Leaving out changes makes an honest epoch look false, but not one that the log signed.
  expect(await proved(lines.toSpliced(1, 1))).toBeUndefined();
  expect(await proved(lines.slice(0, -1))).toBeUndefined();
});

test.each([0, 300])("the audit proves two histories, %i entries apart", async (more) => {
  const { log, served, run, fault } = await scene();
  const other = log.fork();
  log.record("name-0", stateOf(seedOf("owner"))).epoch();
  for (let count = 0; count <= more; count++) other.record("name-0", stateOf(seedOf("thief")));
  other.epoch();
  await run();
  const pinned = await fault({ checkpoint: other.published.checkpoint });
  expect(pinned).toMatch(more ? "has shrunk" : "two histories");
  served.log = other;
  const [line] = evidenceOf(await fault());
  expect(await proved([line])).toMatch("two histories");

  const honest = { ...JSON.parse(line), checkpoints: Array(2).fill(log.published.checkpoint) };
  expect(await proved([JSON.stringify(honest)])).toBeUndefined();
});

test.each(["entries/001", "0/001", "0/002.p", "1/000.p"])(
  "an altered tile/%s is a fault that leaves nothing behind",
  async (tile) => {
    const { served, run, fault } = await scene(logOf(600));
    served.instead.file = (path, bytes) =>
      path.includes(`tile/${tile}`) ? bytes.map((byte, at) => (at === 9 ? ~byte : byte)) : bytes;
    const message = await fault();
    expect(message).toMatch("not what the log's checkpoint signs");
    expect(await proved(evidenceOf(message))).toBeUndefined();
    served.instead.file = undefined;
    expect((await run()).names).toBe(3);
  },
);

test("the audit catches a log that vanishes, is replaced or loses its witness", async () => {
  const { log, served, run, fault } = await scene(logOf(0, { witnesses: [witnessKey("w")] }));
  expect((await run()).witnesses).toEqual(["w"]);
  log.epoch({ cosigners: [] });
  log.witnesses = [];
  expect(await fault()).toMatch("lacks the witnesses");
  served.log = undefined;
  expect(await fault()).toMatch("vanished");
  served.log = logOf(0, { seed: seedOf("new") });
  expect(await fault()).toMatch("another log");
  expect((await run({ policy: served.log.policy })).names).toBe(3);
});

test.each([
  [-16, "has stopped"],
  [16, "clock is ahead"],
])("the audit refuses an epoch that is %i minutes off", async (minutes, words) => {
  const { served, fault } = await scene();
  served.log = new served.log.constructor();
  served.log.epoch({ time: new Date(Date.now() + minutes * 60_000) });
  expect(await fault()).toMatch(words);
});
