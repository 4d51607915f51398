// A record says what a name's keys were after one change. The log holds only its hash, and the
// server shows the record to whoever knows the name:
//
//     salt (16) | kind (1) | time in ms (8)
//
// A tombstone ends there. Any other record goes on, with a length byte before each field marked *:
//
//     registration id (16) | revision (8) | scheme (1) | owner key (32) | encryption key* |
//     recovery key* | recovery counter (8) | SHA-256 of pki*

import { sha256 } from "@noble/hashes/sha2.js";
import { concatBytes, equalBytes, NO_BYTES } from "../base/bytes.js";
import { type PublicKey, samePublicKey } from "../base/eddsa.js";
import { KEY_BYTES, REGISTRATION_ID_BYTES } from "../base/limits.js";
import { fromWire, WIRE_SCHEMES } from "../records/wire.js";
import { FieldReader, HASH_BYTES, taggedHash, uint64, withLength } from "./fields.js";

/** Random, so that nobody can test a guess at a record against its hash. */
export const SALT_BYTES = 16;

/** "imported" is a name that was there before its log. "changed" keeps the owner key. */
const STATE_KINDS = { imported: 1, provisioned: 2, changed: 3, rotated: 4, recovered: 5 } as const;
/** By its owner, by the passing of time, and by the operator. */
const TOMBSTONE_KINDS = { deleted: 6, expired: 7, removed: 8 } as const;
const KINDS = { ...STATE_KINDS, ...TOMBSTONE_KINDS };

/** What the log vouches for. A field that the name lacks is empty. */
export interface LoggedState {
  registrationId: Uint8Array;
  owner: PublicKey;
  /** Bytes 32 to 63 of `key`, or as many of them as it has. */
  encryptionKey: Uint8Array;
  recoveryKey: Uint8Array;
  recoveryCounter: number;
  pkiDigest: Uint8Array;
}

interface Stamp {
  salt: Uint8Array;
  time: Date;
}

export interface StateRecord extends Stamp {
  kind: keyof typeof STATE_KINDS;
  /** When the state came about. Changes that are not logged raise the name's revision past it. */
  revision: number;
  state: LoggedState;
}

export interface Tombstone extends Stamp {
  kind: keyof typeof TOMBSTONE_KINDS;
  state?: undefined;
}

export type LogRecord = StateRecord | Tombstone;

export function isTombstoneKind(kind: LogRecord["kind"]): kind is Tombstone["kind"] {
  return kind in TOMBSTONE_KINDS;
}

export function pkiDigestOf(pki: Uint8Array | null | undefined): Uint8Array {
  return pki ? sha256(pki) : NO_BYTES;
}

export function recordHash(encoded: Uint8Array): Uint8Array {
  return taggedHash("record", encoded);
}

/** The fields in which two states differ, among those that `claimed` has. */
export function differences(
  logged: LoggedState,
  claimed: Partial<LoggedState>,
): (keyof LoggedState)[] {
  return (Object.keys(logged) as (keyof LoggedState)[]).filter((field) => {
    if (claimed[field] === undefined) return false;
    if (field === "owner") return !samePublicKey(logged.owner, claimed.owner as PublicKey);
    if (field === "recoveryCounter") return logged[field] !== claimed[field];
    return !equalBytes(logged[field], claimed[field]);
  });
}

export function encodeRecord(record: LogRecord): Uint8Array {
  const stamp = concatBytes(
    record.salt,
    Uint8Array.of(KINDS[record.kind]),
    uint64(record.time.getTime()),
  );
  if (!record.state) return stamp;
  const { state } = record;
  return concatBytes(
    stamp,
    state.registrationId,
    uint64(record.revision),
    Uint8Array.of(WIRE_SCHEMES[state.owner.scheme]),
    state.owner.key,
    withLength(state.encryptionKey, 1),
    withLength(state.recoveryKey, 1),
    uint64(state.recoveryCounter),
    withLength(state.pkiDigest, 1),
  );
}

export function decodeRecord(bytes: Uint8Array): LogRecord {
  const read = new FieldReader(bytes, "a record of the log");
  const [salt, kindByte, time] = [read.bytes(SALT_BYTES), read.number(1), read.time()];
  const tombstone = fromWire(TOMBSTONE_KINDS, kindByte);
  if (tombstone) return read.end({ salt, kind: tombstone, time });

  const kind = fromWire(STATE_KINDS, kindByte);
  const [registrationId, revision] = [read.bytes(REGISTRATION_ID_BYTES), read.number(8)];
  const scheme = fromWire(WIRE_SCHEMES, read.number(1));
  if (!kind || !scheme) throw read.fault("is of an unknown kind or scheme");
  const optional = (isLength: (length: number) => boolean): Uint8Array => {
    const length = read.number(1);
    if (length === 0 || isLength(length)) return read.bytes(length);
    throw read.fault("has a field of the wrong length");
  };
  const state = {
    registrationId,
    owner: { scheme, key: read.bytes(KEY_BYTES) },
    encryptionKey: optional((length) => length <= KEY_BYTES),
    recoveryKey: optional((length) => length === KEY_BYTES),
    recoveryCounter: read.number(8),
    pkiDigest: optional((length) => length === HASH_BYTES),
  };
  return read.end({ salt, kind, time, revision, state });
}
