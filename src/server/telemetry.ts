import type { Logger } from "pino";
import { collectDefaultMetrics, Gauge, Histogram, Registry } from "prom-client";
import { isRefusal, messageOf } from "../protocol/errors.js";

export type Interface = "rest" | "rpc" | "dns" | "hkp";

const OUTAGE_LOG_INTERVAL_MS = 5000;

/** Logs and metrics. Neither ever holds a name, an address, a signature, a token or a file. */
export class Telemetry {
  readonly log: Logger;
  readonly registry = new Registry();
  readonly #requests: Histogram | undefined;
  #lastOutageLog = Number.NEGATIVE_INFINITY;

  /** Metrics are collected only if there is somewhere to read them. */
  constructor(log: Logger, withMetrics: boolean) {
    this.log = log;
    if (!withMetrics) return;
    collectDefaultMetrics({ register: this.registry });
    this.#requests = new Histogram({
      name: "densys_request_duration_seconds",
      help: "Requests, by interface, operation, and outcome: ok or the reason for refusal.",
      labelNames: ["interface", "operation", "outcome"],
      buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5],
      registers: [this.registry],
    });
  }

  gauge(name: string, help: string, read: () => number): void {
    const gauge: Gauge = new Gauge({
      name,
      help,
      registers: [this.registry],
      collect: () => gauge.set(read()),
    });
  }

  /** `startedAt` is from `performance.now()`. */
  finished(via: Interface, operation: string, startedAt: number, error?: unknown): void {
    const ms = performance.now() - startedAt;
    const outcome = error === undefined ? "ok" : this.#failed(error);
    const labels = { interface: via, operation, outcome };
    this.#requests?.observe(labels, ms / 1000);
    this.log.debug(labels, "request");
  }

  bug(error: unknown): void {
    // Not the error object: its other fields may hold request data.
    this.log.error(
      { stack: error instanceof Error ? error.stack : String(error) },
      "internal error",
    );
  }

  #failed(error: unknown): string {
    if (!isRefusal(error)) {
      this.bug(error);
      return "internal";
    }
    const now = performance.now();
    if (error.reason === "unavailable" && now - this.#lastOutageLog > OUTAGE_LOG_INTERVAL_MS) {
      this.#lastOutageLog = now;
      this.log.warn({ cause: error.cause ? messageOf(error.cause) : undefined }, error.message);
    }
    return error.reason;
  }
}
