import type { ChildProcess } from "node:child_process";
import { closeSync, existsSync, openSync } from "node:fs";
import { mkdir, readFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { tryLock } from "fs-native-extensions";
import { messageOf } from "../../protocol/errors.js";
import { findBinaries } from "./binaries.js";
import { AS_ROOT, Cluster } from "./cluster.js";

const RETRY_MS = 100;
const ORPHAN_PATIENCE_MS = 30_000;

export interface RunningDatabase {
  url: string;
  stop(): Promise<void>;
}

export class DataFolderBusy extends Error {}

/** Runs Postgres in `dataDir` until `stop`, and starts it again if it dies. */
export async function startEmbeddedPostgres(
  dataDir: string,
  warn: (message: string) => void,
): Promise<RunningDatabase> {
  const lock = await lockFolder(dataDir);
  let cluster: Cluster | undefined;
  const release = (): void => {
    cluster?.close();
    closeSync(lock);
  };
  try {
    const binaries = await findBinaries(resolve(dataDir), AS_ROOT);
    if (!hasEmbeddedDatabase(dataDir)) await Cluster.create(clusterFolder(dataDir), binaries);
    cluster = new Cluster(clusterFolder(dataDir));
    const supervisor = new Supervisor(cluster, binaries, warn);
    await supervisor.start();
    return { url: cluster.url, stop: () => supervisor.stop().finally(release) };
  } catch (error) {
    release();
    throw error;
  }
}

/** The Postgres that a running server keeps in `dataDir`. Stopping it only lets go of it. */
export function borrowEmbeddedPostgres(dataDir: string): RunningDatabase {
  const cluster = new Cluster(clusterFolder(dataDir));
  return { url: cluster.url, stop: async () => cluster.close() };
}

export function hasEmbeddedDatabase(dataDir: string): boolean {
  return existsSync(clusterFolder(dataDir));
}

function clusterFolder(dataDir: string): string {
  return resolve(dataDir, "postgres");
}

/** The kernel drops this lock when the process dies, however it dies. */
async function lockFolder(dataDir: string): Promise<number> {
  let descriptor: number;
  try {
    await mkdir(dataDir, { recursive: true, mode: 0o700 });
    descriptor = openSync(join(dataDir, "lock"), "a", 0o600);
  } catch (error) {
    throw new Error(`cannot use the data folder: ${messageOf(error)}; set DENSYS_DATA_DIR`);
  }
  if (tryLock(descriptor)) return descriptor;
  closeSync(descriptor);
  throw new DataFolderBusy(
    `another densys is using the data folder ${dataDir}; stop it, or set DENSYS_DATA_DIR`,
  );
}

class Supervisor {
  readonly #cluster: Cluster;
  readonly #binaries: string;
  readonly #warn: (message: string) => void;
  #child: ChildProcess | undefined;
  #exited: Promise<unknown> = Promise.resolve();
  #watching: Promise<void> | undefined;
  #stopping = false;

  constructor(cluster: Cluster, binaries: string, warn: (message: string) => void) {
    this.#cluster = cluster;
    this.#binaries = binaries;
    this.#warn = warn;
  }

  async start(): Promise<void> {
    await this.#stopOrphan();
    process.on("exit", this.#interrupt);
    try {
      await this.#launchOnceFree();
    } catch (error) {
      await this.stop();
      throw error;
    }
    this.#watching = this.#restartWhenItDies();
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    process.off("exit", this.#interrupt);
    this.#interrupt();
    await Promise.all([this.#exited, this.#watching]);
  }

  /** SIGINT is Postgres's fast, clean shutdown. */
  readonly #interrupt = (): void => {
    this.#child?.kill("SIGINT");
  };

  /** A Postgres that outlived its server. It answers on our socket, so its pid file is true. */
  async #stopOrphan(): Promise<void> {
    const deadline = Date.now() + ORPHAN_PATIENCE_MS;
    while (await this.#cluster.isListening()) {
      const signal = Date.now() < deadline ? "SIGINT" : "SIGKILL";
      try {
        const pidFile = await readFile(join(this.#cluster.folder, "postmaster.pid"), "utf8");
        process.kill(Number.parseInt(pidFile, 10), signal);
      } catch (error) {
        // Expected in the moment that it ends.
        if (signal === "SIGKILL")
          throw new Error(`cannot stop the old Postgres: ${messageOf(error)}`);
      }
      await sleep(RETRY_MS);
    }
  }

  /** The backends of a killed Postgres take a moment to notice and leave. */
  async #launchOnceFree(): Promise<void> {
    const deadline = Date.now() + ORPHAN_PATIENCE_MS;
    for (;;) {
      try {
        return await this.#launch();
      } catch (error) {
        if (!messageOf(error).includes("shared memory block") || Date.now() > deadline) throw error;
        await sleep(RETRY_MS);
      }
    }
  }

  async #restartWhenItDies(): Promise<void> {
    for (;;) {
      await this.#exited;
      if (this.#stopping) return;
      this.#warn("the embedded Postgres stopped; starting it again");
      await sleep(5 * RETRY_MS);
      await this.#launch().catch((error) => this.#warn(messageOf(error)));
    }
  }

  async #launch(): Promise<void> {
    if (this.#stopping) return;
    const child = await this.#cluster.spawn(this.#binaries);
    this.#child = child;
    this.#exited = new Promise((done) => child.on("exit", done).on("error", done));
    if (this.#stopping) this.#interrupt();
    await new Promise<void>((ready, fail) => {
      let complaint = "it ended without a message";
      const failed = (cause: string): void =>
        fail(new Error(`the embedded Postgres did not start: ${cause}`));
      child.on("error", (error) => failed(error.message)).on("close", () => failed(complaint));
      createInterface(child.stderr as Readable).on("line", (line) => {
        if (line.includes("ready to accept connections")) ready();
        if (line.includes("PANIC:")) this.#warn(line);
        if (!/(LOG|HINT|DETAIL):/.test(line)) complaint = line.replace(/^.*(FATAL|PANIC):\s*/, "");
      });
    });
  }
}
