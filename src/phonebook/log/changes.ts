// What goes into an epoch: the queued changes, and the next part of the import, which logs the
// names that were there before the log began.

import { randomBytes } from "node:crypto";
import { NO_BYTES } from "../../protocol/base/bytes.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import { encodeRecord, isTombstoneKind, SALT_BYTES } from "../../protocol/log/record.js";
import type { LockedLog, Snapshot } from "../../store/log/locked-log.js";
import type { Change, Labelled, LogState } from "../../store/log/rows.js";
import type { LogKeys } from "./labels/keys.js";
import type { Labeller } from "./labels/labeller.js";

export const QUEUED_PER_EPOCH = 1000;
const IMPORTED_PER_EPOCH = 2000;

interface EpochChanges {
  changes: Change[];
  /** Whether every name from before the log is in it after these. */
  complete: boolean;
}

export async function takeChanges(
  log: LockedLog,
  { labelledTo, importedTo }: LogState,
  keys: LogKeys,
  labeller: Labeller,
): Promise<EpochChanges> {
  // The import passes over names in the queue, so it must look before the queue is drained.
  const imports =
    labelledTo === null && importedTo !== null
      ? await log.takeImports(importedTo, IMPORTED_PER_EPOCH)
      : undefined;
  const queued = await log.takeQueued(QUEUED_PER_EPOCH);
  // For the same reason it ends only with an epoch that empties the queue.
  const ends = imports?.reached === null && queued.length < QUEUED_PER_EPOCH;
  if (imports) await log.setImportedTo(ends ? null : (imports.reached ?? importedTo));

  const imported = imports?.names ?? [];
  const names = [...new Set(queued.map(({ name }) => name))];
  const labels = await log.labelsOf(names);
  const living = new Set([...labels.keys(), ...imported.map(({ name }) => name)]);
  const unlabelled = names.filter((name) => !labels.has(name));
  for (const found of await labeller.forEpoch(keys, unlabelled)) labels.set(found.name, found);

  const salts = randomBytes(SALT_BYTES * (imported.length + queued.length));
  const changes: Change[] = [];
  const add = (snapshot: Snapshot, { label, vrfProof }: Labelled): void => {
    const salt = salts.subarray(SALT_BYTES * changes.length, SALT_BYTES * (changes.length + 1));
    const { name, kind } = snapshot;
    const record = recordOf(snapshot, salt);
    changes.push({ name, label, vrfProof, record, ends: isTombstoneKind(kind) });
  };
  for (const snapshot of imported) add(snapshot, { label: snapshot.label, vrfProof: null });
  for (const snapshot of queued) {
    const { name, kind } = snapshot;
    // Whoever queued it could not see that the name was on its way into the map.
    if (kind === "imported" && living.has(name)) continue;
    if (isTombstoneKind(kind)) living.delete(name);
    else living.add(name);
    add(snapshot, labels.get(name) as Labelled);
  }
  return { changes, complete: ends || importedTo === null };
}

function recordOf(snapshot: Snapshot, salt: Uint8Array): Uint8Array {
  const { kind, keys, scheme, revision, registrationId, recoveryCounter } = snapshot;
  const time = new Date(snapshot.timeMs);
  if (isTombstoneKind(kind)) return encodeRecord({ salt, kind, time });
  const state = {
    registrationId,
    owner: { scheme, key: keys.subarray(0, KEY_BYTES) },
    encryptionKey: keys.subarray(KEY_BYTES),
    recoveryKey: snapshot.recoveryKey ?? NO_BYTES,
    recoveryCounter,
    pkiDigest: snapshot.pkiDigest ?? NO_BYTES,
  };
  return encodeRecord({ salt, kind, time, revision, state });
}
