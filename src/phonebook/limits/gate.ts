// limits/ protects one server from its clients. capacity.ts has the numbers, arrivals.ts charges a
// request before it is parsed, and the gate charges the operation. What is past a limit is refused
// rather than queued, and the counts take bounded memory.

import { setTimeout as sleep } from "node:timers/promises";
import { DensysError, hasReason, overloaded } from "../../protocol/base/errors.js";
import {
  ALLOWANCES,
  MAX_OPERATIONS,
  MAX_WATCHES_PER_ADDRESS,
  RATE_LIMIT_PAUSE_MS,
} from "./capacity.js";
import { networkOf, RateLimiter, Tally } from "./rate-limiter.js";

type Kind = keyof typeof ALLOWANCES;

/** Decides whether a request gets any work done for it: rate limits and overload. */
export class Gate {
  readonly #limiters: Map<Kind, RateLimiter>;
  readonly #watches: Tally | undefined;
  #operations = 0;

  constructor(rateLimit: boolean) {
    const kinds = rateLimit ? (Object.keys(ALLOWANCES) as Kind[]) : [];
    this.#limiters = new Map(kinds.map((kind) => [kind, new RateLimiter(ALLOWANCES[kind])]));
    this.#watches = rateLimit ? new Tally() : undefined;
  }

  /** Does `work` if the address has the allowance for it. */
  allow<T>(kind: Kind, source: string, cost: number, work: () => Promise<T>): Promise<T> {
    const wait = this.#take(kind, source, cost);
    return wait === 0 ? work() : refuseAfterPause(kind, wait);
  }

  /**
   * Counts a write as a change only if it makes one. Anyone can send one that does not. One that
   * may be a recovery or a revocation `isUrgent`, and does not wait behind its address's others.
   */
  write<T extends { changed: boolean }>(
    source: string,
    work: () => Promise<T>,
    isUrgent = false,
  ): Promise<T> {
    const cost = isUrgent ? 0 : 1;
    const attempt = async (): Promise<T> => {
      try {
        const written = await this.admit(work);
        if (!written.changed) this.#take("writes", source, -cost);
        return written;
      } catch (error) {
        this.#take("writes", source, -cost);
        const lostRace = hasReason(error, "stale_revision", "precondition_failed");
        if (lostRace || hasReason(error, "unavailable", "rate_limited")) throw error;
        return this.allow("refusals", source, 1, () => Promise.reject(error));
      }
    };
    return this.allow("checks", source, 1, () => this.allow("writes", source, cost, attempt));
  }

  /** Refuses at once, where a queue would only grow. */
  async admit<T>(work: () => Promise<T>): Promise<T> {
    if (this.#operations >= MAX_OPERATIONS) throw overloaded();
    this.#operations++;
    try {
      return await work();
    } finally {
      this.#operations--;
    }
  }

  /** Returns the function that releases the address's slot. */
  openWatch(source: string): () => void {
    const network = networkOf(source);
    const close = (): void => void this.#watches?.add(network, -1);
    if ((this.#watches?.add(network, 1) ?? 0) <= MAX_WATCHES_PER_ADDRESS) return close;
    close();
    throw new DensysError(
      "rate_limited",
      `this address has ${MAX_WATCHES_PER_ADDRESS} watches open; close one, or watch several names in one`,
      { retryAfterSeconds: 5 },
    );
  }

  #take(kind: Kind, source: string, cost: number): number {
    return this.#limiters.get(kind)?.take(networkOf(source), cost, performance.now()) ?? 0;
  }
}

const WORDING: Record<string, string> = {
  refusals: "refused writes",
  checks: "writes to verify",
  absences: "proofs of absence",
  others: "requests",
};

export async function refuseAfterPause(kind: string, retryAfterSeconds: number): Promise<never> {
  await sleep(RATE_LIMIT_PAUSE_MS);
  throw new DensysError(
    "rate_limited",
    `too many ${WORDING[kind] ?? kind} from this address; try again in ${retryAfterSeconds} s`,
    { retryAfterSeconds },
  );
}
