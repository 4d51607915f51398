import { setTimeout as sleep } from "node:timers/promises";
import { unavailable } from "../protocol/base/errors.js";
import { WATCH_HEARTBEAT_MS } from "../protocol/base/limits.js";
import type { Context } from "./core/context.js";
import { MAX_WATCHES } from "./limits/capacity.js";

const POLL_MS = 1000;

/** A server is ready while its database answers, until it begins to stop. */
export class Readiness {
  readonly #context: Context;
  readonly #stopping: AbortSignal;
  #ping: Promise<void> | undefined;
  #poll: Promise<boolean> | undefined;
  #watches = 0;

  constructor(context: Context, stopping: AbortSignal) {
    this.#context = context;
    this.#stopping = stopping;
  }

  /** Throws the reason if not ready. Callers share a ping, so they hold one connection at most. */
  async check(): Promise<void> {
    this.#refuseIfStopping();
    this.#ping ??= this.#context.store.ping().finally(() => {
      this.#ping = undefined;
    });
    await this.#ping;
    this.#refuseIfStopping();
  }

  isReady(): Promise<boolean> {
    return this.check().then(
      () => true,
      () => false,
    );
  }

  /** The state, then each change. It is repeated as a heartbeat, since idle connections are cut. */
  async *watch(source: string, signal: AbortSignal): AsyncGenerator<boolean> {
    if (signal.aborted) return;
    const leave = this.#join(source);
    // A generator that is stuck behind a departed reader never reaches its `finally`.
    signal.addEventListener("abort", leave);
    try {
      let told: boolean | undefined;
      let toldAt = 0;
      for (let ready = await this.isReady(); !signal.aborted; ready = await this.#nextPoll()) {
        if (ready !== told || performance.now() - toldAt >= WATCH_HEARTBEAT_MS) {
          [told, toldAt] = [ready, performance.now()];
          yield ready;
        }
        if (!ready) this.#refuseIfStopping();
      }
    } finally {
      signal.removeEventListener("abort", leave);
      if (!signal.aborted) leave();
    }
  }

  #join(source: string): () => void {
    if (this.#watches >= MAX_WATCHES) throw unavailable("the server has too many watches open");
    const release = this.#context.gate.openWatch(source);
    this.#watches++;
    return () => {
      this.#watches--;
      release();
    };
  }

  /** One for all watches. Stopping cuts its wait short. */
  #nextPoll(): Promise<boolean> {
    this.#poll ??= sleep(POLL_MS, undefined, { signal: this.#stopping })
      .catch(() => {})
      .then(() => this.isReady())
      .finally(() => {
        this.#poll = undefined;
      });
    return this.#poll;
  }

  #refuseIfStopping(): void {
    if (this.#stopping.aborted) throw unavailable("the server is stopping");
  }
}
