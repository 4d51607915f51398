// A write as its owner's journal holds it: the fields of the record that it should become.

import { NO_BYTES, toHex } from "../../protocol/base/bytes.js";
import type { PublicKey } from "../../protocol/base/eddsa.js";
import { type LoggedState, pkiDigestOf } from "../../protocol/log/record.js";
import type { SignedRecoveryAction } from "../../protocol/records/changes.js";
import { encryptionKeyOf, ownerKeyOf } from "../../protocol/records/files.js";
import type { Change } from "../../protocol/signing/statement.js";
import type { Claim } from "../claims/claim.js";
import type { Identity } from "../keys/identity.js";
import { stateOf } from "../log/compare.js";
import { isSame } from "../state/stores.js";

/** The registration id of a provisioning whose reply has not come. */
export const UNKNOWN_ID = "";

/** A logged state as text: bytes are in hex, and empty for a field that the name lacks. */
export type Fields = Partial<Record<keyof LoggedState, string>>;

/** One write. A refused one has no entry, so it explains nothing. */
export interface Entry {
  registrationId: string;
  /** Absent if the signatures leave the revision open. */
  revision?: number;
  /** What the write sets. Null if it deletes the name. */
  sets: Fields | null;
  /**
   * Absent while the write is only sent, and so may or may not get a record. An "acknowledged" one
   * must get its record. "shown" is the server's word that the name already is as `sets` says: that
   * explains no record, but the log must have that state at that revision.
   */
  status?: "acknowledged" | "shown";
}

export function isWrite({ status }: Entry): boolean {
  return status !== "shown";
}

export function fieldsOf(state: Partial<LoggedState>): Fields {
  const textOf = (value: Uint8Array | PublicKey | number): string => {
    if (typeof value === "number") return value ? String(value) : "";
    return "scheme" in value ? `${toHex(value.key)} (${value.scheme})` : toHex(value);
  };
  return Object.fromEntries(
    Object.entries(state).flatMap(([field, value]) =>
      value === undefined ? [] : [[field, textOf(value)]],
    ),
  );
}

/** The fields of `after` that are not as `before`. */
export function changedFields(before: Fields, after: Fields): Fields {
  return Object.fromEntries(
    Object.entries(after).filter(([field, value]) => value !== (before[field as never] ?? "")),
  );
}

// The entries of each kind of write, with the status that they get once the server has accepted it.

export function entriesOfWrite(current: Claim, change: Change, newOwner: Identity): Entry[] {
  const revision = current.revision + 1;
  const write = (sets: Partial<LoggedState> | null): Entry[] => {
    const entry = entryOf(current, revision, sets);
    // A write that changes nothing gets no record, but only the server says what was there.
    const isNoChange = entry.sets && holds(fieldsOf(stateOf(current)), entry.sets);
    return [{ ...entry, status: isNoChange ? "shown" : "acknowledged" }];
  };
  const { publicKey, keyFile } = newOwner;
  if (change.operation === "rotate") return write(handedTo(publicKey, change.content));
  if (change.operation === "undo") {
    // The `key` file that comes back may never have had an encryption key.
    const files = keyFile.length > publicKey.key.length ? [keyFile, publicKey.key] : [keyFile];
    const either = files.map((file) => handedTo(publicKey, file));
    const sent = either.map((sets) => entryOf(current, revision, sets));
    return [...sent, { ...entryOf(current, revision, { owner: publicKey }), status: "shown" }];
  }
  if (!("file" in change) || change.file === "gua") return [];
  const content = change.operation === "put" ? change.content : undefined;
  if (change.file === "pki") return write({ pkiDigest: pkiDigestOf(content) });
  return write(content ? { encryptionKey: encryptionKeyOf(content) } : null);
}

export function entriesOfRecovery(
  current: Claim,
  { operation, counter, content, scheme }: SignedRecoveryAction,
): Entry[] {
  const sets =
    operation === "recover"
      ? handedTo({ scheme, key: ownerKeyOf(content) }, content)
      : { recoveryKey: content };
  const entry = entryOf(current, undefined, { ...sets, recoveryCounter: counter });
  return [{ ...entry, status: "acknowledged" }];
}

/** The server merges a revocation into the stored key, so its outcome has to be read. */
export function entriesOfRevocation(stored: Claim): Entry[] {
  const { pki } = stored.files;
  if (!pki?.revocation) return [];
  const sets = { pkiDigest: pkiDigestOf(pki.content) };
  return [entryOf(stored, stored.revision, sets), ...entriesOfShown(stored, sets)];
}

/** For a write that is taken as made because the server shows its outcome. */
export function entriesOfShown(shown: Claim, sets: Partial<LoggedState>): Entry[] {
  return [{ ...entryOf(shown, shown.revision, sets), status: "shown" }];
}

/** What `entries` become if their reply was lost, and a later answer showed them as made. */
export function asShown(entries: Entry[]): Entry[] {
  // A deleted name has no state to show, and only one record can end its registration.
  return entries.flatMap((entry) => {
    if (!entry.status) return [];
    return entry.sets ? { ...entry, status: "shown" } : entry;
  });
}

export function holds(state: Fields, sets: Fields): boolean {
  return Object.keys(changedFields(state, sets)).length === 0;
}

export function entryOf(
  { registrationId }: Claim,
  revision: number | undefined,
  sets: Partial<LoggedState> | null,
): Entry {
  return { registrationId: toHex(registrationId), revision, sets: sets && fieldsOf(sets) };
}

function handedTo(owner: PublicKey, keyFile: Uint8Array): Partial<LoggedState> {
  return { owner, encryptionKey: encryptionKeyOf(keyFile), pkiDigest: NO_BYTES };
}

export function asSent({ status: _, ...entry }: Entry): Entry {
  return entry;
}

export function has(list: Entry[], entry: Entry): boolean {
  return list.some((one) => isWrite(one) === isWrite(entry) && isSame(asSent(one), asSent(entry)));
}

export function adding(list: Entry[], entries: Entry[]): Entry[] {
  return [...list, ...entries.filter((entry) => !has(list, entry))];
}
