import { fromHex } from "../../protocol/base/bytes.js";
import type { PublicKey } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import { EMPTY_CHAIN } from "../../protocol/log/map.js";
import type { LogRecord } from "../../protocol/log/record.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { encryptionKeyOf } from "../../protocol/records/files.js";
import { noLog } from "../claims/trust-error.js";
import { type ClaimOrAbsence, checkNotBehind, stateOf } from "../log/compare.js";
import type { Log } from "../log/log.js";
import { chainOf, markOf, type Pin } from "../state/pin.js";
import {
  changedFields,
  EMPTY_JOURNAL,
  type Expected,
  type Fields,
  type ForeignChange,
  fieldsOf,
  type Journals,
} from "./journal.js";

/** An `Identity` is one. A check needs no secret. */
export interface OwnKeys {
  publicKey: PublicKey;
  keyFile: Uint8Array;
}

export interface CheckResult {
  name: string;
  /** Oldest first. They are listed until they are acknowledged. */
  changes: ForeignChange[];
  /** How many records the log has for the name. */
  records: number;
  /** How many of them it gives to earlier holders of the name. Nothing can be checked of those. */
  earlierRecords: number;
  witnesses: number;
}

/** Reads a name's records in the log, and finds those that were not made from here. */
export class OwnerCheck {
  readonly #log: Log;
  readonly #own: Journals;

  constructor(log: Log, own: Journals) {
    this.#log = log;
    this.#own = own;
  }

  async check(
    name: FoldedName,
    ask: () => Promise<ClaimOrAbsence>,
    pin: Pin | undefined,
    keys: OwnKeys[],
  ): Promise<CheckResult> {
    const slot = this.#own.journalOf(name);
    const before = (await slot.get())?.checked;
    // The present answer is waited for, so that a change of a moment ago is not missed.
    const verdict = await this.#log.waitUntilLogged(name, await ask(), ask, pin);
    const { said, proof, obstacle, logged } = verdict;
    if (!proof) throw obstacle ?? noLog(name);
    let tally!: Tally;
    let earlier = 0;
    await slot.update(async (journal = EMPTY_JOURNAL) => {
      const checked = journal.checked?.log === proof.log ? journal.checked : undefined;
      tally = { ...journal, state: checked?.state ?? {} };
      earlier = checked?.earlier ?? 0;
      const isOvertaken = checked && checked.head !== before?.head;
      if (isOvertaken && checked.version > proof.chain.version) return journal;
      const start = checked ? chainOf(checked) : EMPTY_CHAIN;
      const records = await this.#log.since(name, start, proof);
      if (proof.chain.version === 0) return undefined;
      const markedPin = pin?.log?.log === proof.log ? pin : undefined;
      if (!checked) earlier = earlierHolders(records, journal.expected, markedPin);
      tally = findForeignChanges(tally, start.version, records, checked ? 0 : earlier, (state) =>
        isOwnStart(state, keys, pin, journal.expected),
      );
      const { state, expected, foreign } = tally;
      return { expected, foreign, checked: { ...markOf(proof), state, earlier } };
    });
    const isGone = said instanceof DensysError;
    const unlogged = isGone ? null : changedFields(tally.state, fieldsOf(stateOf(said)));
    const isInDoubt = proof.flaw || !isPending(unlogged, tally.expected);
    if (obstacle && isInDoubt && tally.foreign.length === 0) throw obstacle;
    if (isGone && proof.chain.version === 0) throw said;
    if (!isGone && pin && tally.foreign.length === 0)
      checkNotBehind(said, logged?.record, markOf(proof), pin);
    const { witnesses, chain } = proof;
    const changes = tally.foreign;
    return { name, changes, records: chain.version, earlierRecords: earlier, witnesses };
  }

  acknowledge(name: FoldedName, upTo: number): Promise<void> {
    return this.#own
      .journalOf(name)
      .update(
        (journal) =>
          journal && { ...journal, foreign: journal.foreign.filter(({ number }) => number > upTo) },
      );
  }
}

/** Whether a name's first record holds no key but the owner's. Without `keys`, the pin says. */
function isOwnStart(
  { owner, encryptionKey, recoveryKey }: Fields,
  keys: OwnKeys[],
  pin: Pin | undefined,
  expected: Expected[],
): boolean {
  const own = keys.map(({ publicKey, keyFile }) =>
    fieldsOf({ owner: publicKey, encryptionKey: encryptionKeyOf(keyFile) }),
  );
  if (pin && keys.length === 0) {
    const pinned = fieldsOf({ owner: { scheme: pin.scheme, key: fromHex(pin.key) } });
    own.push({ ...pinned, encryptionKey: pin.files.key?.encryptionKey });
  }
  const isOwnRecovery =
    (recoveryKey === pin?.recovery?.key && !pin?.recovery?.firstLook) ||
    isPending({ recoveryKey }, expected);
  return (
    own.some((fields) => fields.owner === owner) &&
    (!encryptionKey || own.some((fields) => fields.encryptionKey === encryptionKey)) &&
    (!recoveryKey || isOwnRecovery)
  );
}

interface Tally {
  /** The name's state after the last record. Empty if it has gone. */
  state: Fields;
  /** The owner's writes that the log may yet get. */
  expected: Expected[];
  foreign: ForeignChange[];
}

/**
 * Sorts the records after number `version` into the owner's and others'. With no earlier check,
 * `isOwnStart` says whether a state that the log found or the page provisioned is the owner's. The
 * first `skipped` records are passed over.
 */
function findForeignChanges(
  start: Tally,
  version: number,
  records: (LogRecord | null)[],
  skipped: number,
  isOwnStart: (state: Fields) => boolean,
): Tally {
  let { state, expected } = start;
  const foreign = [...start.foreign];
  for (const [index, record] of records.entries()) {
    if (index < skipped) continue;
    const after = record?.state ? fieldsOf(record.state) : {};
    const changed = changedFields(state, after);
    const own = record ? expected.find(explains(record, changed, state)) : erasedByOwner(expected);
    const isStart = version === 0 && index === skipped && isBeginning(record) && isOwnStart(after);
    if (!own && !isStart) {
      const [number, time] = [version + index + 1, record?.time.toISOString()];
      foreign.push({ number, kind: record?.kind ?? "erased", ...(time && { time }), changed });
    }
    const ended = record && !record.state && (own ?? state).registrationId;
    expected = expected.filter(
      (other) => other !== own && other.registrationId !== ended && !isPast(other, record, after),
    );
    if (record) state = after;
  }
  return { state, expected, foreign };
}

/** Whether the owner's writes that are not logged yet account for all of `changed`. */
function isPending(changed: Fields | null, expected: Expected[]): boolean {
  if (!changed) return expected.some(({ sets }) => !sets);
  return Object.entries(changed).every(([field, value]) =>
    expected.some(({ sets }) => sets?.[field as keyof Fields] === value),
  );
}

/**
 * How many of a name's records come before the present registration, if the owner has had no other.
 * A server could end the owner's registration and begin it again, to pass a false key off as an
 * earlier holder's. So none count if the `pin` or a record shows this registration among them.
 */
function earlierHolders(
  records: (LogRecord | null)[],
  expected: Expected[],
  pin: Pin | undefined,
): number {
  const present = records.at(-1)?.state;
  const id = present && fieldsOf(present).registrationId;
  if (!id || expected.some(({ registrationId }) => registrationId !== id)) return 0;
  const count = records.findLastIndex((record) => record && !record.state) + 1;
  const first = records.findIndex((one) => one?.state && fieldsOf(one.state).registrationId === id);
  const wasSeen = pin?.registrationId === id && pin.log && pin.log.version <= count;
  return wasSeen || first < count ? 0 : count;
}

function explains(record: LogRecord, changed: Fields, before: Fields) {
  return (candidate: Expected): boolean => {
    const { registrationId, revision, sets } = candidate;
    if (!record.state) {
      const ended = before.registrationId ?? registrationId;
      return record.kind === "deleted" && !sets && ended === registrationId;
    }
    const after = fieldsOf(record.state);
    return (
      registrationId === after.registrationId &&
      (revision ?? record.revision) === record.revision &&
      isPending(changed, [candidate]) &&
      // Half of a write is not the owner's: a rotation could keep the stolen encryption key.
      !!sets &&
      Object.keys(changedFields(after, sets)).length === 0
    );
  };
}

/** Only their number can be checked: one for each write before the owner's own last deletion. */
function erasedByOwner(expected: Expected[]): Expected | undefined {
  return expected.findLastIndex(({ sets }) => !sets) > 0 ? expected[0] : undefined;
}

function isBeginning(record: LogRecord | null): boolean {
  return record?.kind === "imported" || record?.kind === "provisioned";
}

/** Whether the log has gone past the place where a write would be. */
function isPast(expected: Expected, record: LogRecord | null, after: Fields): boolean {
  const { registrationId, revision, sets } = expected;
  if (!record?.state || !sets || registrationId !== after.registrationId) return false;
  if (revision) return revision <= record.revision;
  return Number(sets.recoveryCounter ?? 0) <= record.state.recoveryCounter;
}
