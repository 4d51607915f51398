// Matches a name's records in the log with the writes in its owner's journal. Each record uses up
// one write, or is listed. So is each acknowledged write that the log has gone past without it.

import { toHex } from "../../protocol/base/bytes.js";
import type { LogRecord, StateRecord, Tombstone } from "../../protocol/log/record.js";
import {
  asSent,
  changedFields,
  type Entry,
  type Fields,
  fieldsOf,
  holds,
  isWrite,
  UNKNOWN_ID,
} from "./entries.js";
import type { ForeignChange } from "./journal.js";

export interface Progress {
  /** How many records have been read, and how many of them were earlier holders'. */
  version: number;
  earlier: number;
  /** The name's state after the last of them. Empty if it has gone. */
  state: Fields;
  expected: Entry[];
  foreign: ForeignChange[];
}

export interface Context {
  /** The registration that the server's present answer has, if any. */
  present: string | undefined;
  /** Present at the first check of this log, when the first record can come from anywhere. */
  first?: {
    /** Whether a state holds no key but the owner's. */
    isOwn(state: Fields): boolean;
    /** The name's state at the last check of an earlier log. */
    previous: Fields | undefined;
  };
}

/** What one record does to the journal. */
interface Match {
  /** The entries that the log may still get. */
  rest: Entry[];
  /** The entries that it has gone past. Those with a status were dropped. */
  passed: Entry[];
  /** Present unless the record is explained: the fields to list. */
  unexplained?: Fields;
  /** For a tombstone: how many of the erased records before it have no write. */
  surplus?: number;
}

/** `records` follow `start`. Null is an erased one, which a tombstone has to come after. */
export function explainRecords(
  start: Progress,
  records: (LogRecord | null)[],
  context: Context,
): Progress {
  let { version, earlier, state, expected } = start;
  const foreign = [...start.foreign];
  if (context.first && (records.length === 0 || records[0]?.state))
    expected = afterLogBegan(expected, registrationOf(records[0]));
  for (const [index, record] of records.entries()) {
    if (!record) continue;
    const number = start.version + index + 1;
    const living = new Set([context.present, ...records.slice(index).map(registrationOf)]);
    const mayBeImport = !!context.first && version === 0 && number > 1;
    const match = !record.state
      ? matchEnding(record, number - version - 1, state, expected, living, mayBeImport)
      : record.kind === "imported" && number === 1 && context.first
        ? matchImport(record, expected, context.first)
        : matchChange(record, state, expected, number - earlier <= 2 ? context.first : undefined);

    // The holder before the owner may have been in the log still, as an expired one always is.
    const isEarlier = earlier === version && !!state.registrationId;
    const isTheirs = record.state
      ? registrationOf(record) === state.registrationId
      : match.rest.length === expected.length;
    if (isEarlier && isTheirs) earlier = number;
    else {
      for (let count = 1; !isEarlier && count <= (match.surplus ?? 0); count++)
        foreign.push({ number: version + count, kind: "erased", changed: {} });
      if (isEarlier) earlier += match.surplus ?? 0;
      for (const { status, sets } of match.passed)
        if (status) foreign.push({ number, kind: "dropped", changed: sets ?? {} });
      const { kind, time } = record;
      if (match.unexplained)
        foreign.push({ number, kind, time: time.toISOString(), changed: match.unexplained });
    }
    [version, state, expected] = [number, fieldsOf(record.state ?? {}), match.rest];
  }
  // While a write is missing, the log has not reached the place of what was shown after it.
  if (!expected.some(({ status }) => status === "acknowledged"))
    expected = expected.filter((entry) => !isShownIn(state, entry));
  return { version, earlier, state, expected, foreign };
}

/** A registration that was deleted before the log's `first` one is owed no records. */
function afterLogBegan(entries: Entry[], first: string | undefined): Entry[] {
  const index = entries.findIndex(({ registrationId }) => registrationId === first);
  const count = index < 0 ? entries.findLastIndex(({ sets }) => !sets) + 1 : index;
  return [...entries.slice(0, count).filter(isWrite).map(asSent), ...entries.slice(count)];
}

function matchChange(
  record: StateRecord,
  before: Fields,
  entries: Entry[],
  first: Context["first"],
): Match {
  const after = fieldsOf(record.state);
  const changed = changedFields(before, after);
  const own = entries.findLast(
    (entry) =>
      isWrite(entry) &&
      [after.registrationId, UNKNOWN_ID].includes(entry.registrationId) &&
      (entry.revision ?? record.revision) === record.revision &&
      // All of the write and no more: a rotation could otherwise keep a stolen encryption key.
      !!entry.sets &&
      holds(after, entry.sets) &&
      Object.keys(changed).every(
        (field) => field === "registrationId" || field in (entry.sets as Fields),
      ),
  );
  // A recovery's signatures do not cover its revision, so that cannot show a write as passed.
  const isRevisionSigned = !own || own.revision !== undefined;
  const isOfEarlierRegistration = (entry: Entry): boolean =>
    !!own &&
    entry.registrationId !== after.registrationId &&
    entries.indexOf(entry) < entries.indexOf(own);
  const others = entries.filter((entry) => entry !== own);
  const passed = others.filter(
    (entry) => isPast(entry, record, isRevisionSigned) || isOfEarlierRegistration(entry),
  );
  // A provisioning is two records: the signing key, and then the encryption key.
  const isProvisioning =
    record.kind === "provisioned"
      ? !before.registrationId
      : !before.encryptionKey && Object.keys(changed).join() === "encryptionKey";
  return {
    rest: others.filter((entry) => !passed.includes(entry)),
    passed: passed.filter((entry) => !isShownIn(before, entry)),
    unexplained: own || (isProvisioning && first?.isOwn(after)) ? undefined : changed,
  };
}

/** The writes from before the log began have one record for all, which must be their outcome. */
function matchImport(
  record: StateRecord,
  entries: Entry[],
  { isOwn, previous }: NonNullable<Context["first"]>,
): Match {
  const after = fieldsOf(record.state);
  const count = entries.findLastIndex((entry) => isPast(entry, record, true)) + 1;
  const included = entries.slice(0, count);
  let outcome = previous ?? {};
  for (const { status, sets } of included) {
    const base = sets?.registrationId ? {} : outcome;
    if (status || (sets && holds(after, sets))) outcome = sets ? { ...base, ...sets } : {};
  }
  const isDeleted = !outcome.registrationId && (previous || included.at(-1)?.sets === null);
  const isKnown = Object.keys(outcome).length === Object.keys(after).length;
  const isExplained = !isDeleted && holds(after, outcome) && (isKnown || isOwn(after));
  const unexplained = isExplained ? undefined : changedFields({}, after);
  return { rest: entries.slice(count), passed: [], unexplained };
}

/**
 * A tombstone erases the records before it, so only their number can be checked: one for each write
 * before the owner's deletion. `living` has the registrations that come after the tombstone.
 */
function matchEnding(
  { kind }: Tombstone,
  erased: number,
  before: Fields,
  entries: Entry[],
  living: Set<string | undefined>,
  mayBeImport: boolean,
): Match {
  const ended = entries.filter(({ registrationId }) => !living.has(registrationId));
  const writes = ended.filter(isWrite);
  const acknowledgedBefore = (index: number): number =>
    writes.slice(0, index).filter(({ status }) => status).length;
  const deletion = writes.findLastIndex(
    ({ sets, registrationId }, index) =>
      kind === "deleted" &&
      !sets &&
      // A later write to the same registration shows that this deletion was not made.
      !writes
        .slice(index + 1)
        .some((later) => later.status && later.registrationId === registrationId) &&
      (mayBeImport
        ? !writes.slice(index + 1).some(({ status }) => status)
        : acknowledgedBefore(index) <= erased) &&
      (erased > 0 || registrationId === (before.registrationId ?? registrationId)),
  );
  const surplus = Math.max(erased - (deletion < 0 ? writes.length : deletion), 0);
  // If the numbers do not settle which registrations have ended, their writes may yet get records
  // but are no longer owed any. An import stands for any number of writes, so it settles nothing.
  const isExplained = deletion >= 0 && surplus === 0;
  const idsOf = (some: Entry[]): string[] => some.map(({ registrationId }) => registrationId);
  const mayHaveEnded = idsOf(isExplained ? writes.slice(0, deletion + 1) : ended);
  const hasEnded =
    isExplained && !mayBeImport ? mayHaveEnded : [before.registrationId ?? mayHaveEnded[0]];
  const rest = entries.flatMap((entry) => {
    if (!mayHaveEnded.includes(entry.registrationId)) return entry;
    return isWrite(entry) && !hasEnded.includes(entry.registrationId) ? asSent(entry) : [];
  });
  return { rest, passed: [], unexplained: deletion < 0 ? {} : undefined, surplus };
}

/** Whether a record lies beyond the place where an entry's own would be. */
function isPast(entry: Entry, record: StateRecord, isRevisionSigned: boolean): boolean {
  const { registrationId, revision, sets } = entry;
  if (registrationId !== registrationOf(record)) return false;
  if (revision === undefined)
    return !!sets && Number(sets.recoveryCounter ?? 0) <= record.state.recoveryCounter;
  return isWrite(entry)
    ? isRevisionSigned && revision <= record.revision
    : revision < record.revision;
}

function isShownIn(state: Fields, entry: Entry): boolean {
  const { registrationId, sets } = entry;
  return !isWrite(entry) && holds(state, { ...sets, registrationId });
}

export function registrationOf(record: LogRecord | null | undefined): string | undefined {
  return record?.state && toHex(record.state.registrationId);
}
