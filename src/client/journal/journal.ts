// How an owner notices a lie in the log. Writes do not wait for the log, so each goes into a journal
// as the record that it should become there. `check.ts` later compares the two, in both directions:
// no record without a write, and no acknowledged write without a record.

import type { PublicKey } from "../../protocol/base/eddsa.js";
import { hasReason, isRefusal } from "../../protocol/base/errors.js";
import type { LogRecord } from "../../protocol/log/record.js";
import type { Claim } from "../claims/claim.js";
import type { VerifiedProof } from "../log/prover.js";
import { type LogMark, markOf } from "../state/pin.js";
import { isSame, type LogStore, Slot } from "../state/stores.js";

import {
  adding,
  asSent,
  type Entry,
  entryOf,
  type Fields,
  fieldsOf,
  has,
  UNKNOWN_ID,
} from "./entries.js";

/** Of an owner who never checks. Past it the oldest are forgotten, and then listed by a check. */
const MAX_ENTRIES = 1000;

/** A record of the log that was not made from here, or a write from here that the log left out. */
export interface ForeignChange {
  /** Its place among the name's records, from 1. If it was dropped, that of the record next to it. */
  number: number;
  /** "erased" is a record of a registration that has ended, of which the log keeps only the hash. */
  kind: LogRecord["kind"] | "erased" | "dropped";
  /** By the server's clock, in ISO 8601. */
  time?: string;
  /** The new value of each field that it changed. A dropped deletion has none. */
  changed: Fields;
}

export interface Journal {
  /** The writes that no record has used up yet, oldest first. */
  expected: Entry[];
  /** Found by a check, and not yet accepted by the user. */
  foreign: ForeignChange[];
  /** How far checks have come, the name's state there, and how many records were earlier holders'. */
  checked?: LogMark & { state: Fields; earlier?: number };
  /** The records that another device has checked beyond that, and the numbers that it listed. */
  vouched?: { log: string; version: number; except: number[] };
}

export const EMPTY_JOURNAL: Journal = { expected: [], foreign: [] };

export class Journals {
  readonly #store: LogStore;

  constructor(store: LogStore) {
    this.#store = store;
  }

  of(name: string): Slot<Journal> {
    return new Slot(this.#store, `own-${name}`);
  }

  /** Journals a claim of a name, whose registration id is not known until it has been read. */
  provisioning<T>(
    name: string,
    owner: PublicKey,
    send: (onDoubt: () => void) => Promise<T>,
  ): Promise<T> {
    const entry = { registrationId: UNKNOWN_ID, revision: 1, sets: fieldsOf({ owner }) };
    return this.during(name, [entry], send);
  }

  /** `before` is the name's proof from just before, and `isNew` says that the name was free then. */
  provisioned(claim: Claim, isNew: boolean, before?: VerifiedProof): Promise<void> {
    const entry = entryOf(claim, 1, { registrationId: claim.registrationId, owner: claim.owner });
    const state = fieldsOf(before?.latest?.record.state ?? {});
    return this.#edit(claim.name, (journal) => {
      const others = journal.expected.filter(
        ({ registrationId, sets }) =>
          registrationId !== UNKNOWN_ID || sets?.owner !== entry.sets?.owner,
      );
      if (journal.checked?.state.registrationId === entry.registrationId)
        return { ...journal, expected: others };
      const expected = adding(others, [isNew ? { ...entry, status: "acknowledged" } : entry]);
      const isFirst = !journal.checked && others.length === 0;
      if (!isFirst || !isNew || !before || state.registrationId === entry.registrationId)
        return { ...journal, expected };
      // Checks start here, so a server cannot add earlier holders afterwards.
      const checked = { ...markOf(before), state, earlier: before.chain.version };
      return { ...journal, expected, checked };
    });
  }

  add(name: string, entries: Entry[]): Promise<void> {
    return this.#editEntries(name, entries, (list) => adding(list, entries));
  }

  /**
   * Journals a write, sends it, and journals what came of it. `send` calls `onDoubt` if it repeats
   * a request that may have been carried out, since a refusal then proves nothing.
   */
  async during<T>(
    name: string,
    entries: Entry[],
    send: (onDoubt: () => void) => Promise<T>,
  ): Promise<T> {
    const sent = entries.filter(({ status }) => status !== "shown").map(asSent);
    let added: Entry[] = [];
    await this.#editEntries(name, sent, (list) => {
      // An equal entry is of an earlier attempt, which may have been made whatever becomes of this.
      added = sent.filter((entry) => !has(list, entry));
      // A provisioning that was never read back is taken to be of the name that is now written to.
      const { registrationId } = sent[0] as Entry;
      const known = list.map((one) =>
        one.registrationId === UNKNOWN_ID ? { ...one, registrationId } : one,
      );
      return [...known, ...added];
    });
    let inDoubt = false;
    try {
      const result = await send(() => {
        inDoubt = true;
      });
      await this.acknowledged(name, entries);
      return result;
    } catch (error) {
      if (!inDoubt && isRefusal(error) && !hasReason(error, "unavailable"))
        await this.#editEntries(name, added, (list) => list.filter((one) => !has(added, one)));
      throw error;
    }
  }

  /** For entries that were sent. One that has gone has been used up by a check meanwhile. */
  acknowledged(name: string, entries: Entry[]): Promise<void> {
    const shown = entries.filter(({ status }) => status === "shown");
    return this.#editEntries(name, entries, (list) =>
      adding(
        list.map((one) => entries.find((entry) => entry.status && has([one], entry)) ?? one),
        shown,
      ),
    );
  }

  adopt(name: string, theirs: Journal): Promise<void> {
    return this.of(name).update((ours) => (ours ? merged(ours, theirs) : theirs));
  }

  async #editEntries(
    name: string,
    entries: Entry[],
    edit: (list: Entry[]) => Entry[],
  ): Promise<void> {
    if (entries.length === 0) return;
    await this.#edit(name, (journal) => ({
      ...journal,
      expected: edit(journal.expected).slice(-MAX_ENTRIES),
    }));
  }

  /** An owner must be able to write without a store. A check then lists the change. */
  #edit(name: string, edit: (journal: Journal) => Journal): Promise<void> {
    return this.of(name)
      .update((journal = EMPTY_JOURNAL) => edit(journal))
      .catch(() => {});
  }
}

/**
 * The journals of two devices of one owner as one. Checks go on from the earlier of the two, so that
 * each device's writes meet their records, and list nothing that the later one has explained.
 */
function merged(ours: Journal, theirs: Journal): Journal {
  const versionOf = ({ checked }: Journal): number => checked?.version ?? -1;
  if (ours.checked && theirs.checked && ours.checked.log !== theirs.checked.log) return ours;
  const [behind, ahead] = versionOf(theirs) < versionOf(ours) ? [theirs, ours] : [ours, theirs];
  const expected = adding(
    behind.expected.map(
      (one) => ahead.expected.find((entry) => entry.status && has([one], entry)) ?? one,
    ),
    ahead.expected,
  );
  // Erased records are matched by counting, so a deletion has to follow its registration's writes.
  const [fewer, more] = [behind, ahead]
    .map((journal) => [...new Set(journal.expected.map(({ registrationId }) => registrationId))])
    .sort((a, b) => a.length - b.length) as [string[], string[]];
  const placeOf = ({ registrationId, sets }: Entry): number =>
    2 * [...more, ...fewer].indexOf(registrationId) + (sets ? 0 : 1);
  expected.sort((a, b) => placeOf(a) - placeOf(b));
  const listed = ahead.foreign.filter(({ kind }) => kind !== "dropped").map(({ number }) => number);
  const foreign = [
    ...behind.foreign.filter(({ kind, number }) => kind === "dropped" || listed.includes(number)),
    ...ahead.foreign.filter(
      (one) => one.kind === "dropped" && !behind.foreign.some((other) => isSame(one, other)),
    ),
  ].sort((a, b) => a.number - b.number);
  const { log, version } = ahead.checked ?? {};
  const vouched = [
    behind.vouched,
    ahead.vouched,
    log ? { log, version: version ?? 0, except: listed } : undefined,
  ].reduce((a, b) => ((b?.version ?? -1) > (a?.version ?? -1) ? b : a));
  return { expected, foreign, checked: behind.checked, vouched };
}

/** Whether a value from a file has the shape of a journal. */
export function isJournal(value: unknown): value is Journal {
  const isObject = (one: unknown): boolean => typeof one === "object" && one !== null;
  const { expected, foreign, checked, vouched } = { ...(value as Partial<Journal>) };
  return (
    Array.isArray(expected) &&
    expected.every((entry) => isObject(entry) && typeof entry.sets === "object") &&
    Array.isArray(foreign) &&
    foreign.every((change) => isObject(change?.changed)) &&
    (vouched === undefined || Array.isArray(vouched?.except)) &&
    (checked === undefined ||
      (isObject(checked?.state) &&
        /^[0-9a-f]{64}$/.test(checked.head) &&
        Number.isSafeInteger(checked.version)))
  );
}
