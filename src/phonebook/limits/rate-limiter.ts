import ipaddr from "ipaddr.js";
import { isIpv6 } from "../../protocol/base/address.js";
import { type Allowance, MAX_TRACKED_ADDRESSES } from "./capacity.js";

/** The unit that limits count by: an IPv4 address, or the /64 that one IPv6 subscriber holds. */
export function networkOf(address: string): string {
  return isIpv6(address) ? ipaddr.IPv6.parse(address).parts.slice(0, 4).join(":") : address;
}

/** A token bucket for each key, in bounded memory. */
export class RateLimiter {
  readonly #burstMs: number;
  readonly #msPerToken: number;
  // Each bucket is just the time at which it will be full again. When the recent half fills up,
  // the older half is forgotten; a key that stays active is always in the recent half.
  #recent = new Map<string, number>();
  #older = new Map<string, number>();

  constructor({ burst, perSecond }: Allowance) {
    this.#msPerToken = 1000 / perSecond;
    this.#burstMs = burst * this.#msPerToken;
  }

  get size(): number {
    return this.#recent.size + this.#older.size;
  }

  /** Takes tokens and returns 0, or takes none and returns the seconds until there are enough. */
  take(key: string, tokens: number, nowMs: number): number {
    const fullAt = this.#fullAt(key, nowMs);
    const fullAfterTaking = fullAt + tokens * this.#msPerToken;
    const shortfallMs = fullAfterTaking - nowMs - this.#burstMs;
    const allowed = shortfallMs < 0.001;
    this.#remember(key, allowed ? fullAfterTaking : fullAt);
    return allowed ? 0 : Math.ceil(shortfallMs / 1000);
  }

  /** Takes tokens even if that leaves the bucket in debt. Returns the ms until it is out of debt. */
  owe(key: string, tokens: number, nowMs: number): number {
    const fullAt = this.#fullAt(key, nowMs) + tokens * this.#msPerToken;
    this.#remember(key, fullAt);
    return Math.max(fullAt - nowMs - this.#burstMs, 0);
  }

  #fullAt(key: string, nowMs: number): number {
    return Math.max(this.#recent.get(key) ?? this.#older.get(key) ?? nowMs, nowMs);
  }

  #remember(key: string, fullAt: number): void {
    if (this.#recent.size >= MAX_TRACKED_ADDRESSES / 2) {
      this.#older = this.#recent;
      this.#recent = new Map();
    }
    this.#recent.set(key, fullAt);
  }
}

/** How many of something each key holds at once. Keys that hold none take no memory. */
export class Tally {
  readonly #counts = new Map<string, number>();

  of(key: string): number {
    return this.#counts.get(key) ?? 0;
  }

  /** Returns the new count. */
  add(key: string, change: 1 | -1): number {
    const count = this.of(key) + change;
    if (count === 0) this.#counts.delete(key);
    else this.#counts.set(key, count);
    return count;
  }
}
