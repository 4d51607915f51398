// The two transactions of an epoch. Without witnesses, the first does the work of both.

import { signCheckpoint } from "../../protocol/log/checkpoint.js";
import { EPOCH_INTERVAL_MS, encodeEntry, isFarAhead } from "../../protocol/log/entry.js";
import { EMPTY_CHAIN, extendChain } from "../../protocol/log/map.js";
import { recordHash } from "../../protocol/log/record.js";
import type { LockedLog, MapUpdate } from "../../store/log/locked-log.js";
import type { Change, LogState, StoredEpoch } from "../../store/log/rows.js";
import { takeChanges } from "./changes.js";
import type { LogContext } from "./context.js";
import { queryFor, StoredMap } from "./stored-map.js";
import { appendEpoch, entryOf } from "./stored-tree.js";

export function isEpochDue(state: LogState, now: Date): boolean {
  const { published, queued, labelledTo, importedTo } = state;
  if (!published || queued > 0 || (labelledTo === null && importedTo !== null)) return true;
  return now.getTime() - entryOf(published).time.getTime() >= EPOCH_INTERVAL_MS;
}

/** Whether the latest epoch came from a clock that was far ahead, so that clients refuse it. */
export function isMisdated({ published }: LogState, now: Date): boolean {
  return !!published && isFarAhead(entryOf(published).time, now.getTime());
}

/** Appends the waiting changes and an epoch entry, and signs the result. */
export async function sealEpoch(
  { keysOf, labeller, witnesses, now }: LogContext,
  log: LockedLog,
  state: LogState,
): Promise<void> {
  const keys = keysOf(state);
  const { changes, complete } = await takeChanges(log, state, keys, labeller);
  const { mapRoot, entries, update } = await applyToMap(log, changes);
  const { head, tiles, entry, edge } = appendEpoch(state.published, entries, {
    kind: "epoch",
    time: now(),
    vrfKey: keys.vrfKey,
    mapRoot,
  });
  await log.growTiles(tiles);
  const checkpoint = signCheckpoint(keys.signer, head);
  const epoch = { size: head.size, complete, checkpoint, entry, edge };
  if (witnesses.areAsked) await log.holdPending(epoch, changes);
  else await log.publish(epoch, update);
}

export async function publishPending(log: LockedLog, cosigned: StoredEpoch): Promise<void> {
  const { update } = await applyToMap(log, await log.takePending());
  await log.publish(cosigned, update);
}

/** Works out what the changes make of the published map, and stores nothing. */
async function applyToMap(
  log: LockedLog,
  changes: Change[],
): Promise<{ mapRoot: Uint8Array; entries: Uint8Array[]; update: MapUpdate }> {
  const map = new StoredMap(await log.readMap(queryFor(changes.map(({ label }) => label))));
  const superseded: MapUpdate["superseded"] = [];
  const tombstones: MapUpdate["tombstones"] = [];
  const entries = changes.map(({ label, record, ends }) => {
    const [before, hash] = [map.leafOf(label), recordHash(record)];
    const chain = before ?? EMPTY_CHAIN;
    const { version, head } = extendChain(chain, hash);
    map.set({ label, version, head, previousHead: chain.head, record });
    if (before) superseded.push({ ...before, hash: recordHash(before.record) });
    if (ends) tombstones.push({ label, version });
    return encodeEntry({ kind: "change", label, recordHash: hash });
  });
  const latest = [...new Map(changes.map((change) => [change.name, change])).values()];
  const leaves = latest.flatMap(({ label }) => map.leafOf(label) ?? []);
  const { root, nodes } = map.rehash();
  return { mapRoot: root, entries, update: { latest, leaves, superseded, tombstones, nodes } };
}
