import { DensysError, unavailable } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import type { FoldedName } from "../../protocol/names/name.js";
import {
  MAX_LISTENERS,
  MAX_LISTENERS_PER_NAME,
  MAX_WAITING_SOCKETS,
  MAX_WAITING_SOCKETS_PER_ADDRESS,
  type RELAY_DEFAULTS,
  UNANSWERED_CALLS,
} from "../limits/capacity.js";
import { networkOf, RateLimiter, Tally } from "../limits/rate-limiter.js";

/** Infinity stands for no limit. */
type RelayLimits = typeof RELAY_DEFAULTS;
/** Gives back what was taken. It may be called again. */
type Release = () => void;

const NO_LIMIT = Number.POSITIVE_INFINITY;

/** How much of this process's relay an address, a name and all together may take. */
export class RelayAllowance {
  readonly waiting: Slots;
  readonly listeners: Slots;
  /** Taken only once a listener accepts, so a stranger's calls cost it none. */
  readonly streams: Slots;
  readonly #rateInAll: RateLimiter | undefined;
  readonly #ratePerName: RateLimiter | undefined;

  constructor(rateLimit: boolean, limits: RelayLimits) {
    const perAddress = rateLimit ? MAX_WAITING_SOCKETS_PER_ADDRESS : NO_LIMIT;
    const perName = rateLimit ? MAX_LISTENERS_PER_NAME : NO_LIMIT;
    this.waiting = new Slots("waiting connections", MAX_WAITING_SOCKETS, perAddress);
    this.listeners = new Slots("listeners", MAX_LISTENERS, perName);
    this.streams = new Slots("streams", limits.streams, limits.streamsPerName);
    this.#rateInAll = limiterOf(limits.bytesPerSecond);
    this.#ratePerName = limiterOf(limits.bytesPerSecondPerName);
  }

  openSocket(source: string): Release {
    return this.waiting.take([networkOf(source)], () => "this address");
  }

  /** Charges bytes that have been relayed, and returns how many ms to wait before reading more. */
  chargeBytes(names: FoldedName[], bytes: number, nowMs: number): number {
    let waitMs = this.#rateInAll?.owe("", bytes, nowMs) ?? 0;
    for (const name of names)
      waitMs = Math.max(waitMs, this.#ratePerName?.owe(name, bytes, nowMs) ?? 0);
    return waitMs;
  }
}

function limiterOf(perSecond: number): RateLimiter | undefined {
  return perSecond === NO_LIMIT ? undefined : new RateLimiter({ burst: perSecond, perSecond });
}

/** Things that are held for a while, limited in all and for each holder. */
class Slots {
  taken = 0;
  readonly #held = new Tally();
  readonly #what: string;
  readonly #most: number;
  readonly #mostEach: number;

  constructor(what: string, most: number, mostEach: number) {
    this.#what = what;
    this.#most = most;
    this.#mostEach = mostEach;
  }

  /** Takes one slot, which counts against each of the holders. */
  take(holders: string[], describe: (holder: string) => string = quote): Release {
    if (this.taken >= this.#most) throw unavailable(`the relay has too many ${this.#what}`);
    const full = holders.find((holder) => this.#held.of(holder) >= this.#mostEach);
    if (full !== undefined) {
      throw new DensysError(
        "rate_limited",
        `${describe(full)} has ${this.#mostEach} ${this.#what} at the relay, which is the limit; close one, or wait`,
        { retryAfterSeconds: 5 },
      );
    }
    this.#count(holders, 1);
    let isHeld = true;
    return () => {
      if (isHeld) this.#count(holders, -1);
      isHeld = false;
    };
  }

  #count(holders: string[], change: 1 | -1): void {
    this.taken += change;
    for (const holder of holders) this.#held.add(holder, change);
  }
}

/**
 * Whether a listener is told of one more call, given those that it has not taken. Strangers can
 * neither flood it nor crowd out a caller that it has taken before, and it takes hundreds of names
 * to crowd out a new one.
 */
export function mayAnnounce(
  unanswered: { ofCaller: number; inAll: number },
  isKnown: boolean,
): boolean {
  const { ofCaller, inAll } = unanswered;
  const { perCaller, beforeRationing, most } = UNANSWERED_CALLS;
  if (isKnown || inAll < beforeRationing) return ofCaller < perCaller;
  return ofCaller === 0 && inAll < most;
}
