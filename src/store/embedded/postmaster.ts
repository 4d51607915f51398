import type { ChildProcess } from "node:child_process";
import type { Socket } from "node:net";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../protocol/base/errors.js";
import type { Cluster } from "./cluster.js";

const RETRY_MS = 100;
const TIMEOUT_MS = 30_000;

/** The main process of one cluster's Postgres, whether we started it or another densys did. */
export class Postmaster {
  readonly #cluster: Cluster;
  readonly #warn: (message: string) => void;
  #child: ChildProcess | undefined;
  #exited: Promise<unknown> = Promise.resolve();

  constructor(cluster: Cluster, warn: (message: string) => void) {
    this.#cluster = cluster;
    this.#warn = warn;
  }

  /** Waits for one that is starting or stopping to be done with that. */
  async isRunning(): Promise<boolean> {
    if (this.#child) return true;
    const deadline = Date.now() + TIMEOUT_MS;
    while (await this.#cluster.isListening()) {
      if ((await this.#cluster.readPidFile())?.ready || Date.now() > deadline) return true;
      await sleep(RETRY_MS);
    }
    return false;
  }

  /** The backends of a killed Postgres take a moment to notice and leave. */
  async start(binaries: string): Promise<void> {
    const deadline = Date.now() + TIMEOUT_MS;
    for (;;) {
      try {
        return await this.#launch(binaries);
      } catch (error) {
        if (!messageOf(error).includes("shared memory block") || Date.now() > deadline) throw error;
        await sleep(RETRY_MS);
      }
    }
  }

  async stop(): Promise<void> {
    this.interrupt();
    await this.#exited;
    await this.#stopByPidFile();
  }

  /** SIGINT is Postgres's fast, clean shutdown. */
  interrupt(): void {
    this.#child?.kill("SIGINT");
  }

  /** Lets this process end while Postgres runs on. */
  detach(): void {
    this.#child?.stderr?.destroy();
    this.#child?.unref();
  }

  /** While a Postgres answers on our socket, its pid file is true. */
  async #stopByPidFile(): Promise<void> {
    const deadline = Date.now() + TIMEOUT_MS;
    while (await this.#cluster.isListening()) {
      const signal = Date.now() < deadline ? "SIGINT" : "SIGKILL";
      try {
        const pid = (await this.#cluster.readPidFile())?.pid;
        if (!pid) throw new Error("its postmaster.pid is missing");
        process.kill(pid, signal);
      } catch (error) {
        // Expected in the moment that it ends.
        if (signal === "SIGKILL")
          throw new Error(`cannot stop the old Postgres: ${messageOf(error)}`);
      }
      await sleep(RETRY_MS);
    }
  }

  async #launch(binaries: string): Promise<void> {
    const child = await this.#cluster.spawn(binaries);
    this.#child = child;
    this.#exited = new Promise((done) => child.on("exit", done).on("error", done)).then(() => {
      if (this.#child === child) this.#child = undefined;
    });
    await new Promise<void>((ready, fail) => {
      let complaint = "it ended without a message";
      const failed = (cause: string): void =>
        fail(new Error(`the embedded Postgres did not start: ${cause}`));
      child.on("error", (error) => failed(error.message)).on("close", () => failed(complaint));
      createInterface(child.stderr as Socket).on("line", (line) => {
        if (line.includes("ready to accept connections")) ready();
        if (line.includes("PANIC:")) this.#warn(line);
        if (!/(LOG|HINT|DETAIL):/.test(line)) complaint = line.replace(/^.*(FATAL|PANIC):\s*/, "");
      });
    });
  }
}
