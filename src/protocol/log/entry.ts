// The log has two kinds of entry. A change adds a record to one label's chain:
//
//     1 | label (32) | the record's hash (32)
//
// An epoch says what the map is after all the changes before it:
//
//     2 | time in ms (8) | the VRF's public key (32) | the map's root (32)

import { concatBytes } from "../base/bytes.js";
import { KEY_BYTES } from "../base/limits.js";
import { FieldReader, HASH_BYTES, uint64 } from "./fields.js";
import { LABEL_BYTES } from "./map.js";

/** A quiet log still gets an epoch this often, which shows that it is current. */
export const EPOCH_INTERVAL_MS = 300_000;
export const MAX_EPOCH_AGE_MS = 900_000;

/** An epoch that is dated ahead could be shown for that much longer, so it is not current either. */
export function isFarAhead(time: Date, nowMs: number): boolean {
  return time.getTime() - nowMs >= MAX_EPOCH_AGE_MS;
}

const CHANGE = 1;
const EPOCH = 2;

interface ChangeEntry {
  kind: "change";
  label: Uint8Array;
  recordHash: Uint8Array;
}

export interface EpochEntry {
  kind: "epoch";
  time: Date;
  vrfKey: Uint8Array;
  mapRoot: Uint8Array;
}

type LogEntry = ChangeEntry | EpochEntry;

export function encodeEntry(entry: LogEntry): Uint8Array {
  return entry.kind === "change"
    ? concatBytes(Uint8Array.of(CHANGE), entry.label, entry.recordHash)
    : concatBytes(Uint8Array.of(EPOCH), uint64(entry.time.getTime()), entry.vrfKey, entry.mapRoot);
}

export function decodeEntry(bytes: Uint8Array): LogEntry {
  const read = new FieldReader(bytes, "an entry of the log");
  switch (read.number(1)) {
    case CHANGE:
      return read.end({
        kind: "change",
        label: read.bytes(LABEL_BYTES),
        recordHash: read.bytes(HASH_BYTES),
      });
    case EPOCH:
      return read.end({
        kind: "epoch",
        time: read.time(),
        vrfKey: read.bytes(KEY_BYTES),
        mapRoot: read.bytes(HASH_BYTES),
      });
    default:
      throw read.fault("is of an unknown kind");
  }
}
