// A client takes an epoch as current around its date. So one that is dated ahead can be kept and
// shown on that day, to hide the changes since. For a client to take such a change as logged before
// then, a later epoch has to bear an earlier date, which is the trace that this file looks for.

import { isFarAhead, MAX_EPOCH_AGE_MS } from "../../protocol/log/entry.js";

/** Each epoch's index in the log and its time, in the log's order. All other entries are changes. */
export interface EpochDates {
  entries: number[];
  times: number[];
}

/** Epochs in a row that are dated ahead. Times are in milliseconds. */
export interface Misdated {
  /** Their indices in the log. */
  first: number;
  last: number;
  /** The earliest date of an epoch with a change that they lack. */
  outdatedAt: number;
  /** Between these times, a client takes one of them as current. */
  from: number;
  until: number;
}

/** The epochs that are dated far ahead of a later one, with a change between the two. */
export function findMisdated({ entries, times }: EpochDates): Misdated[] {
  const found: Misdated[] = [];
  let [earliest, outdatedAt] = [Number.POSITIVE_INFINITY, Number.POSITIVE_INFINITY];
  for (let index = times.length - 1; index >= 0; index--) {
    const [entry, time, next] = [
      entries[index] as number,
      times[index] as number,
      entries[index + 1],
    ];
    if (next !== entry + 1) outdatedAt = earliest;
    earliest = Math.min(earliest, time);
    if (!isFarAhead(new Date(time), outdatedAt)) continue;
    const [from, until] = [time - MAX_EPOCH_AGE_MS, time + MAX_EPOCH_AGE_MS];
    const run = found.at(-1);
    if (run && run.first === next && from < run.until && run.from < until) {
      run.first = entry;
      run.outdatedAt = outdatedAt;
      run.from = Math.min(run.from, from);
      run.until = Math.max(run.until, until);
    } else found.push({ first: entry, last: entry, outdatedAt, from, until });
  }
  return found.reverse();
}

export function describeMisdated(
  { first, last, outdatedAt, from, until }: Misdated,
  now: number,
): string {
  const epochs =
    first === last
      ? `the epoch at entry ${first} is`
      : `the epochs at entries ${first} to ${last} are`;
  const could = now < until ? "can be" : "could have been";
  return `${epochs} dated ahead of a later one of ${iso(outdatedAt)}, so from ${iso(from)} to ${iso(until)} a client ${could} shown keys as current that had been replaced`;
}

/** An epoch may bear the last date that there is. */
function iso(time: number): string {
  return new Date(time).toJSON() ?? "the end of time";
}
