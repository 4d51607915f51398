// base/ holds what the server's interfaces (HTTP routes, RPC, DNS) share: limits, sockets, callers'
// addresses, plain responses and telemetry. It knows none of those interfaces. This file has what
// each HTTP handler is given, and the rate limit that it charges before reading a request.

import type { ArrivalKind, Arrivals } from "../../phonebook/limits/arrivals.js";
import type { Phonebook } from "../../phonebook/phonebook.js";
import type { Caller, Sources } from "./source-address.js";
import type { Telemetry } from "./telemetry.js";

export interface Services {
  phonebook: Phonebook;
  sources: Sources;
  telemetry: Telemetry;
  dnsZone: string | undefined;
}

/** Charges the cost of reading one request to its address's rate limit. */
export class Admission {
  readonly #arrivals: Arrivals;
  readonly #kind: ArrivalKind;
  readonly #source: string;

  constructor({ phonebook, sources }: Services, request: Caller, kind: ArrivalKind) {
    this.#arrivals = phonebook.arrivals;
    this.#kind = kind;
    try {
      this.#source = sources.of(request);
    } catch {
      // Requests with an unreadable X-Forwarded-For share one allowance. Operations refuse them.
      this.#source = "0.0.0.0";
    }
  }

  /** Returns nothing if the work may be done, and otherwise a promise that rejects. Await it. */
  charge(cost = 1): Promise<never> | undefined {
    return this.#arrivals.charge(this.#kind, this.#source, cost);
  }

  /** Charges for work that is already done, even past the limit. */
  owe(cost: number): void {
    this.#arrivals.owe(this.#kind, this.#source, cost);
  }
}
