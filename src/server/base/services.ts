import type { ArrivalKind, Arrivals } from "../../phonebook/limits/arrivals.js";
import type { Phonebook } from "../../phonebook/phonebook.js";
import type { Caller, Sources } from "./source-address.js";
import type { Telemetry } from "./telemetry.js";

/** What the HTTP adapters work with. */
export interface Services {
  phonebook: Phonebook;
  sources: Sources;
  telemetry: Telemetry;
  dnsZone: string | undefined;
}

/** The allowance that one request draws on while it is being read. */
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

  /** Returns nothing if the work may be done, and otherwise a promise that must be awaited. */
  charge(cost = 1): Promise<never> | undefined {
    return this.#arrivals.charge(this.#kind, this.#source, cost);
  }

  owe(cost: number): void {
    this.#arrivals.owe(this.#kind, this.#source, cost);
  }
}
