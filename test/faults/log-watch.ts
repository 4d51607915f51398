import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished } from "vitest";
import { openCheckpoint, parseCheckpoint } from "../../src/protocol/log/checkpoint.js";
import { decodeRecord, recordHash } from "../../src/protocol/log/record.js";
import { hex } from "../support/files.js";
import { eventually, person } from "../support/processes.js";
import { logOf } from "../support/served-log.js";

/** Keeps every checkpoint that a server hands out, as a file or with a proof. */
export async function watchLog({ servers, witness }) {
  const logs = servers.map(({ url }) => logOf({ url }));
  const [policy, bases] = [
    await logs[0].policy(),
    await Promise.all(logs.map((log) => log.base())),
  ];
  const served = new Set();
  let [running, size] = [true, 0];
  onTestFinished(() => {
    running = false;
  });

  const askers = logs.flatMap(({ rpc }, index) => [
    () => fetch(`${bases[index]}/checkpoint`).then((answer) => answer.ok && answer.text()),
    async () => (await rpc.prove({ name: "nobody" })).epoch.checkpoint,
  ]);
  const asking = askers.map(async (ask) => {
    for (; running; await sleep(50)) {
      const checkpoint = await ask().catch(() => undefined);
      if (!checkpoint) continue;
      served.add(checkpoint);
      size = Math.max(size, parseCheckpoint(checkpoint).size);
    }
  });
  const seen = () => [...served, ...witness.shown];

  /** The name's records, once they are known to be just what the public files have for it. */
  async function recordsOf(log, name, changes) {
    const { label, chain } = await log.prove(name);
    const records = [];
    while (records.length < chain.version) {
      const { links } = await log.rpc.getChain({ name, afterVersion: BigInt(records.length) });
      expect(links).not.toHaveLength(0);
      records.push(...links.map(({ content }) => content.value));
    }
    const entries = changes.filter((change) => hex(change.label) === hex(label));
    expect(entries.map((entry) => hex(entry.recordHash))).toEqual(records.map(recordHash).map(hex));
    return records.map(decodeRecord);
  }

  return {
    hasSeen: (checkpoint) => seen().some((other) => other.startsWith(checkpoint)),

    /** Waits until another epoch has been cosigned and published. */
    grows() {
      const before = size;
      return eventually(() => expect(size).toBeGreaterThan(before), 60_000);
    },

    /** `journal` has the writes that the database kept. Each name had two before it. */
    async finish(survivor, journal) {
      const log = logOf({ url: servers[0].url, sql: survivor.sql });
      const names = (await survivor.sql((sql) => sql`select name from names`.values())).flat();
      const waiting = (sql) => sql`select from log_queue union all select from log_staged`;
      await eventually(async () => expect(await survivor.sql(waiting)).toHaveLength(0), 60_000);
      running = false;
      await Promise.all(asking);

      const heads = seen().map((checkpoint) => openCheckpoint(checkpoint, [policy.logs[0].key]));
      const changes = await log.replay(heads);
      witness.expectNoComplaint();

      let logged = 0;
      for (const name of names) {
        const records = await recordsOf(log, name, changes);
        logged += records.length;
        const writes = journal.filter((row) => row.name === name);
        if (writes.length === 0) {
          expect(records.map(({ kind }) => kind)).toEqual(["provisioned"]);
          continue;
        }
        expect(
          records.map(({ kind, revision, state }) =>
            revision < 3
              ? kind
              : `${kind} ${revision} ${hex(state.owner.key)}${hex(state.encryptionKey)}`,
          ),
        ).toEqual(["provisioned", "changed", ...writes.flatMap(recordFor)]);
      }
      expect(changes, "entries of no name").toHaveLength(logged);

      expect(await person(servers[1]).json(["audit"])).toMatchObject({
        names: names.length,
        witnesses: ["witness.test"],
      });
      return { logged, checkpoints: new Set(heads.map((head) => head.size)).size };
    },
  };
}

/** Only the first 64 bytes of a key file are logged. */
function recordFor({ revision, key, previous_key: previous, recovered }) {
  const keeps = (bytes) => key.subarray(0, bytes).equals(previous.subarray(0, bytes));
  if (keeps(64)) return [];
  const kind = recovered ? "recovered" : keeps(32) ? "changed" : "rotated";
  return `${kind} ${revision} ${hex(key.subarray(0, 64))}`;
}
