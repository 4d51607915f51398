import type { LogRecord } from "../../protocol/log/record.js";
import type { Pin } from "../trust/pins.js";
import {
  changedFields,
  type Expected,
  type Fields,
  type ForeignChange,
  fieldsOf,
} from "./own-changes.js";

export interface Tally {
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
export function tickOff(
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
export function isPending(changed: Fields | null, expected: Expected[]): boolean {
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
export function earlierHolders(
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
