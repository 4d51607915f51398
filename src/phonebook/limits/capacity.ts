// What one address may ask of one server, and what a server takes on in all. An address is an
// IPv4 address or an IPv6 /64.

export interface Allowance {
  burst: number;
  perSecond: number;
}

export const ALLOWANCES = {
  /** Lookups, name checks and opened watches. Ten names in one request count as one. */
  reads: { burst: 2000, perSecond: 200 },
  /** Writes that change something. No others count here, so a stranger cannot use these up. */
  writes: { burst: 300, perSecond: 5 },
  /** Refused writes. Past this they are answered with a 429, while valid writes still pass. */
  refusals: { burst: 100, perSecond: 1 },
  /** Every write, whatever its outcome. This bounds the processor time that an address can take. */
  checks: { burst: 2000, perSecond: 200 },
  /** CAPTCHA challenges and attempts to provision. */
  provisions: { burst: 120, perSecond: 1 },
} satisfies Record<string, Allowance>;

export const NAMES_PER_READ = 10;
/** What an OpenPGP file or a BLAKE2b signature adds to those checks. */
export const COSTLY_CHECK = 10;
/** Holding a 429 back slows a flood that waits for its answers. */
export const RATE_LIMIT_PAUSE_MS = 100;
export const MAX_TRACKED_ADDRESSES = 50_000;

export const MAX_WATCHES_PER_ADDRESS = 64;
export const MAX_WATCHES = 15_000;
export const MAX_WATCHED_NAMES = 200_000;

/** Writes, provisions and searches under way; lookups have their own bound in the store. */
export const MAX_OPERATIONS = 1024;
export const MAX_QUEUED_CHECKS = 256;
