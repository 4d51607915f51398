// What one address may ask of one server, and what a server takes on in all. An address is an
// IPv4 address or an IPv6 /64.

import { DensysError } from "../../protocol/base/errors.js";
import { MAX_BATCH } from "../../protocol/base/limits.js";

export interface Allowance {
  burst: number;
  perSecond: number;
}

export const ALLOWANCES = {
  /** Lookups, name checks and opened watches. Ten names in one request count as one. */
  reads: { burst: 2000, perSecond: 200 },
  /** Writes that change something. No others count here, so a replay cannot use these up. */
  writes: { burst: 300, perSecond: 5 },
  /** Refused writes. Past this they are answered with a 429, while valid writes still pass. */
  refusals: { burst: 100, perSecond: 1 },
  /** Every write, whatever its outcome. This bounds the processor time that an address can take. */
  checks: { burst: 2000, perSecond: 200 },
  /** CAPTCHA challenges and attempts to provision. */
  provisions: { burst: 120, perSecond: 1 },
  /** Names proved from the log. */
  proofs: { burst: 10_000, perSecond: 1000 },
  /** Those of them that the log does not have as living, whose labels have to be computed. */
  absences: { burst: 1000, perSecond: 50 },
} satisfies Record<string, Allowance>;

/** The defaults of the settings: bytes a day that may be kept, on all servers together. */
export const STORAGE_DEFAULTS = { perAddress: 700_000, perName: 35_000 };
/** How many days' worth may be saved up and spent at once. */
export const STORAGE_DAYS_AT_ONCE = 6;
/** One subscriber often has a /56 or a /48. Each of those gets only so many addresses' shares. */
export const STORAGE_PREFIXES = [
  { bits: 64, shares: 1 },
  { bits: 56, shares: 2 },
  { bits: 48, shares: 8 },
];

/** Requests as they arrive, whatever comes of them. The first three mirror the operations' own. */
export const ARRIVAL_ALLOWANCES = {
  reads: ALLOWANCES.reads,
  checks: ALLOWANCES.checks,
  provisions: ALLOWANCES.provisions,
  /** Readiness checks have their own, so that no other traffic can make a probe fail. */
  probes: { burst: 2000, perSecond: 200 },
  /** Pages, preflights, reflection messages, and wrong paths and methods. */
  others: { burst: 2000, perSecond: 200 },
} satisfies Record<string, Allowance>;

// A message counts as one more arrival for each so many bytes or values, whichever gives more.
// At these rates a message without padding costs no more than its operation does.
export const BYTES_PER_ARRIVAL = 16_384;
export const VALUES_PER_ARRIVAL = 100;

export const NAMES_PER_READ = 10;
/** What an OpenPGP file adds to those checks. */
export const COSTLY_CHECK = 10;
/** What a BLAKE2b signature adds. With it, a write takes up to twice the processor time. */
export const BLAKE2B_CHECK = 1;
/** What a consistency proof adds to those proofs. */
export const CONSISTENCY_COST = 4;
/** Holding a 429 back slows a flood that waits for its answers. */
export const RATE_LIMIT_PAUSE_MS = 100;
export const MAX_TRACKED_ADDRESSES = 50_000;

export const MAX_WATCHES_PER_ADDRESS = 64;
export const MAX_WATCHES = 15_000;
export const MAX_WATCHED_NAMES = 200_000;

/** The defaults of the relay's settings. */
export const RELAY_DEFAULTS = {
  streams: 2000,
  streamsPerName: 100,
  bytesPerSecond: 125_000_000,
  bytesPerSecondPerName: 50_000_000,
};
// With two connections for each stream, these leave a fifth of the server's to other requests.
export const MAX_LISTENERS = 10_000;
export const MAX_LISTENERS_PER_NAME = 16;
/** Relay connections that are neither a listener's nor a stream's yet. */
export const MAX_WAITING_SOCKETS = 2000;
export const MAX_WAITING_SOCKETS_PER_ADDRESS = 128;
/** Calls that one listener has been told of and has not taken. See `mayAnnounce`. */
export const UNANSWERED_CALLS = { perCaller: 64, beforeRationing: 128, most: 512 };

/** Writes, provisions and searches under way; lookups have their own bound in the store. */
export const MAX_OPERATIONS = 1024;
export const MAX_QUEUED_CHECKS = 256;

/** The lists that may not be empty. */
const LEAST_ITEMS: Record<string, number> = { names: 1 };

/** Bounds every list in a request. `list` is its field's name, such as "lookups". */
export function checkCount(count: number, list: string): void {
  const least = LEAST_ITEMS[list] ?? 0;
  if (count >= least && count <= MAX_BATCH) return;
  throw new DensysError(
    "malformed_request",
    `the request has ${count} ${list}; send ${least} to ${MAX_BATCH}`,
  );
}
