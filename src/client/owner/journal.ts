import { NO_BYTES, toHex } from "../../protocol/base/bytes.js";
import type { PublicKey } from "../../protocol/base/eddsa.js";
import { hasReason, isRefusal } from "../../protocol/base/errors.js";
import { type LoggedState, type LogRecord, pkiDigestOf } from "../../protocol/log/record.js";
import type { SignedRecoveryAction } from "../../protocol/records/changes.js";
import { encryptionKeyOf, ownerKeyOf } from "../../protocol/records/files.js";
import type { Change } from "../../protocol/signing/statement.js";
import type { Claim } from "../claims/claim.js";
import type { Identity } from "../keys/identity.js";
import { stateOf } from "../log/compare.js";
import { isTransient } from "../net/connection.js";
import type { LogMark } from "../state/pin.js";
import { type LogStore, Slot } from "../state/stores.js";

// Writes do not wait for the log. So an owner notes what each will look like there, before it is
// sent since its reply may be lost, and a later check ticks them off.

/** Of an owner who never checks. Past it the oldest are forgotten, and then listed by a check. */
const MAX_EXPECTED = 1000;

/** A logged state as text: bytes are in hex, and empty for a field that the name lacks. */
export type Fields = Partial<Record<keyof LoggedState, string>>;

export interface Expected {
  registrationId: string;
  /** Absent if the signatures leave the revision open. */
  revision?: number;
  /** What the change may set. Null if it deletes the name. */
  sets: Fields | null;
}

/** A record of the log that was not made from here. */
export interface ForeignChange {
  /** Its place among the name's records, from 1. */
  number: number;
  /** "erased" is a record of a registration that has ended, of which the log keeps only the hash. */
  kind: LogRecord["kind"] | "erased";
  /** By the server's clock, in ISO 8601. */
  time?: string;
  /** The new value of each field that it changed. */
  changed: Fields;
}

export interface Journal {
  expected: Expected[];
  /** Found by a check, and not acknowledged. */
  foreign: ForeignChange[];
  /** How far checks have come, the name's state there, and how many records they passed over. */
  checked?: LogMark & { state: Fields; earlier?: number };
}

export const EMPTY_JOURNAL: Journal = { expected: [], foreign: [] };

export class Journals {
  readonly #store: LogStore;

  constructor(store: LogStore) {
    this.#store = store;
  }

  journalOf(name: string): Slot<Journal> {
    return new Slot(this.#store, `own-${name}`);
  }

  async note(name: string, expected: Expected[]): Promise<void> {
    if (expected.length === 0) return;
    await this.#edit(name, (list) => [...without(list, expected), ...expected]);
  }

  /** Notes a write and sends it. One that is refused for certain explains no later record. */
  async during<T>(name: string, expected: Expected[], send: () => Promise<T>): Promise<T> {
    await this.note(name, expected);
    try {
      return await send();
    } catch (error) {
      // These two also answer the repeat of a write that was made.
      const mayBeMade = isTransient(error) || hasReason(error, "stale_revision", "name_not_found");
      if (expected.length > 0 && !mayBeMade && isRefusal(error))
        await this.#edit(name, (list) => without(list, expected));
      throw error;
    }
  }

  /** An owner must be able to write without a store. A check then lists the change. */
  #edit(name: string, edit: (expected: Expected[]) => Expected[]): Promise<void> {
    return this.journalOf(name)
      .update((journal = EMPTY_JOURNAL) => ({
        ...journal,
        expected: edit(journal.expected).slice(-MAX_EXPECTED),
      }))
      .catch(() => {});
  }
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

export function expectedOfProvision({ registrationId, owner }: Claim): Expected[] {
  return [{ registrationId: toHex(registrationId), sets: fieldsOf({ registrationId, owner }) }];
}

/** Nothing, for a write that changes nothing that is logged. */
export function expectedOfWrite(current: Claim, change: Change, newOwner: Identity): Expected[] {
  const [registrationId, revision] = [toHex(current.registrationId), current.revision + 1];
  if (change.operation === "delete" && change.file === "key")
    return [{ registrationId, sets: null }];
  const before = fieldsOf(stateOf(current));
  return outcomesOf(change, newOwner)
    .map((outcome) => ({ registrationId, revision, sets: fieldsOf(outcome) }))
    .filter(({ sets }) => Object.keys(changedFields(before, sets)).length > 0);
}

export function expectedOfRecovery(
  { registrationId }: Claim,
  { operation, counter, content, scheme }: SignedRecoveryAction,
): Expected[] {
  const outcome =
    operation === "recover"
      ? handedTo({ scheme, key: ownerKeyOf(content) }, content)
      : { recoveryKey: content };
  const sets = fieldsOf({ ...outcome, recoveryCounter: counter });
  return [{ registrationId: toHex(registrationId), sets }];
}

/** The server merges a revocation into the stored key, so its outcome has to be read. */
export function expectedOfRevocation({ registrationId, revision, files }: Claim): Expected[] {
  if (!files.pki?.revocation) return [];
  const sets = fieldsOf({ pkiDigest: pkiDigestOf(files.pki.content) });
  return [{ registrationId: toHex(registrationId), revision, sets }];
}

function outcomesOf(change: Change, { publicKey, keyFile }: Identity): Partial<LoggedState>[] {
  if (change.operation === "rotate") return [handedTo(publicKey, change.content)];
  // The key file that comes back may never have had an encryption key.
  if (change.operation === "undo")
    return [keyFile, publicKey.key].map((file) => handedTo(publicKey, file));
  if (!("file" in change) || change.file === "gua") return [];
  const content = change.operation === "put" ? change.content : undefined;
  if (change.file === "pki") return [{ pkiDigest: pkiDigestOf(content) }];
  return [{ encryptionKey: encryptionKeyOf(content ?? NO_BYTES) }];
}

function handedTo(owner: PublicKey, keyFile: Uint8Array): Partial<LoggedState> {
  return { owner, encryptionKey: encryptionKeyOf(keyFile), pkiDigest: NO_BYTES };
}

function without(list: Expected[], others: Expected[]): Expected[] {
  const texts = others.map((other) => JSON.stringify(other));
  return list.filter((expected) => !texts.includes(JSON.stringify(expected)));
}
