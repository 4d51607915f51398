import { ARRIVAL_ALLOWANCES } from "./capacity.js";
import { refuseAfterPause } from "./gate.js";
import { networkOf, RateLimiter } from "./rate-limiter.js";

export type ArrivalKind = keyof typeof ARRIVAL_ALLOWANCES;

/**
 * Counts requests as they arrive, before anything in them is read. These counts are apart from
 * the gate's, so a request that goes on to an operation does not pay twice from one allowance.
 */
export class Arrivals {
  readonly #limiters: Map<ArrivalKind, RateLimiter>;

  constructor(rateLimit: boolean) {
    const kinds = rateLimit ? (Object.keys(ARRIVAL_ALLOWANCES) as ArrivalKind[]) : [];
    this.#limiters = new Map(
      kinds.map((kind) => [kind, new RateLimiter(ARRIVAL_ALLOWANCES[kind])]),
    );
  }

  /** Returns nothing if the address has the allowance, and otherwise a promise of the refusal. */
  charge(kind: ArrivalKind, source: string, cost: number): Promise<never> | undefined {
    // However heavy a request is, an address with a full bucket can afford it.
    const tokens = Math.min(cost, ARRIVAL_ALLOWANCES[kind].burst / 2);
    const wait = this.#limiters.get(kind)?.take(networkOf(source), tokens, performance.now());
    return wait ? refuseAfterPause(kind, wait) : undefined;
  }

  /** For work that is done already: what the address cannot afford, its next requests wait for. */
  owe(kind: ArrivalKind, source: string, cost: number): void {
    this.#limiters.get(kind)?.owe(networkOf(source), cost, performance.now());
  }
}
