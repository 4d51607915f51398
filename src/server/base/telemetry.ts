import { Code, ConnectError } from "@connectrpc/connect";
import type { Logger } from "pino";
import { Counter, Gauge, Histogram, Registry } from "prom-client";
import { isRefusal, messageOf } from "../../protocol/base/errors.js";

/** "http" is whatever else the HTTP port serves, and is counted only when it is rate-limited. */
export type Interface = "rest" | "rpc" | "dns" | "hkp" | "relay" | "http";

const OUTAGE_LOG_INTERVAL_MS = 5000;
const LABELS = ["interface", "operation", "outcome"];
/** Updating prom-client for each lookup would take a twentieth of the server's time. */
const SAMPLE_EVERY = 16;

interface Series {
  labels: { interface: Interface; operation: string; outcome: string };
  count: number;
}

/** Logs and metrics. Neither ever holds a name, an address, a signature, a token or a file. */
export class Telemetry {
  readonly log: Logger;
  readonly registry = new Registry();
  /** By operation. Searching its few series costs less than making a key of all three labels. */
  readonly #series = new Map<string, Series[]>();
  readonly #durations: Histogram;
  #lastOutageLog = Number.NEGATIVE_INFINITY;

  constructor(log: Logger) {
    this.log = log;
    const registers = [this.registry];
    const requests: Counter = new Counter({
      name: "densys_requests_total",
      help: "Requests, by interface, operation, and outcome: ok or the reason for refusal.",
      labelNames: LABELS,
      registers,
      collect: () => {
        requests.reset();
        for (const { labels, count } of [...this.#series.values()].flat())
          requests.inc(labels, count);
      },
    });
    this.#durations = new Histogram({
      name: "densys_request_duration_seconds",
      help: `How long requests take, from one in ${SAMPLE_EVERY}.`,
      labelNames: LABELS,
      buckets: [0.001, 0.005, 0.025, 0.1, 0.5, 2.5],
      registers,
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

  /** `read` gives the total so far. */
  counter(name: string, help: string, read: () => number): void {
    const counter: Counter = new Counter({
      name,
      help,
      registers: [this.registry],
      collect: () => {
        counter.reset();
        counter.inc(read());
      },
    });
  }

  /** `startedAt` is from `performance.now()`. */
  finished(via: Interface, operation: string, startedAt: number, error?: unknown): void {
    const outcome = error === undefined ? "ok" : this.#failed(error);
    const series = this.#seriesOf(via, operation, outcome);
    if (series.count++ % SAMPLE_EVERY === 0) {
      this.#durations.observe(series.labels, (performance.now() - startedAt) / 1000);
    }
    this.log.debug(series.labels, "request");
  }

  bug(error: unknown): void {
    // Not the error object: its other fields may hold request data.
    this.log.error(
      { stack: error instanceof Error ? error.stack : String(error) },
      "internal error",
    );
  }

  #seriesOf(via: Interface, operation: string, outcome: string): Series {
    const all = this.#series.get(operation) ?? [];
    const known = all.find(({ labels }) => labels.interface === via && labels.outcome === outcome);
    if (known) return known;
    const series = { labels: { interface: via, operation, outcome }, count: 0 };
    this.#series.set(operation, [...all, series]);
    return series;
  }

  #failed(error: unknown): string {
    if (error instanceof ConnectError && error.code === Code.DeadlineExceeded)
      return "deadline_exceeded";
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
