// embedded/ runs a Postgres in the data folder when there is no DATABASE_URL. It listens only on a
// socket that no other user can reach. One server and any number of admin commands share it: the
// first to come starts it, and the last to go stops it.

import { statSync } from "node:fs";
import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../protocol/base/errors.js";
import { AS_ROOT, checkRootCanSwitchUser } from "./accounts.js";
import { checkVersion, findBinaries } from "./binaries.js";
import { Cluster } from "./cluster.js";
import { FolderLocks, unusableFolder } from "./locks.js";
import { Postmaster } from "./postmaster.js";

const WATCH_MS = 500;

export interface RunningDatabase {
  url: string;
  stop(): Promise<void>;
}

type Warn = (message: string) => void;

class DataFolderBusy extends Error {}

/** For the server: keeps Postgres running in `dataDir` until `stop`, even if it dies. */
export async function startEmbeddedPostgres(dataDir: string, warn: Warn): Promise<RunningDatabase> {
  const user = new FolderUser(dataDir, warn);
  const url = await user.enter("server");
  const stopping = new AbortController();
  const watching = (async () => {
    while (await sleep(WATCH_MS, true, { signal: stopping.signal }).catch(() => false)) {
      await user.restartIfStopped().catch((error) => warn(messageOf(error)));
    }
  })();
  return {
    url,
    stop() {
      stopping.abort();
      return watching.then(() => user.leave());
    },
  };
}

/** For an admin command. `binaries` names a folder with another Postgres than the packaged one. */
export async function shareEmbeddedPostgres(
  dataDir: string,
  warn: Warn,
  binaries?: string,
): Promise<RunningDatabase> {
  const user = new FolderUser(dataDir, warn, binaries);
  try {
    return { url: await user.enter("admin"), stop: () => user.leave() };
  } catch (error) {
    if (error instanceof DataFolderBusy) return borrowEmbeddedPostgres(dataDir);
    throw error;
  }
}

/** The Postgres that someone else keeps in `dataDir`, with no say in when it stops. */
export function borrowEmbeddedPostgres(dataDir: string): RunningDatabase {
  const cluster = new Cluster(clusterFolder(dataDir));
  return { url: cluster.url, stop: async () => cluster.close() };
}

export function hasEmbeddedDatabase(dataDir: string): boolean {
  try {
    return statSync(clusterFolder(dataDir), { throwIfNoEntry: false }) !== undefined;
  } catch (error) {
    throw unusableFolder(error);
  }
}

function clusterFolder(dataDir: string): string {
  return resolve(dataDir, "postgres");
}

class FolderUser {
  readonly #dataDir: string;
  readonly #warn: Warn;
  readonly #otherBinaries: string | undefined;
  readonly #locks: FolderLocks;
  #cluster: Cluster | undefined;
  #postmaster: Postmaster | undefined;

  constructor(dataDir: string, warn: Warn, binaries?: string) {
    this.#dataDir = dataDir;
    this.#warn = warn;
    this.#otherBinaries = binaries && resolve(binaries);
    this.#locks = new FolderLocks(dataDir);
  }

  /** Returns the URL of a Postgres that is ready. */
  enter(role: "server" | "admin"): Promise<string> {
    return this.#locks.withStartStopLock(async () => {
      try {
        const alone = this.#isAlone();
        const admitted = role === "admin" || this.#locks.take("server");
        if (!admitted || !this.#locks.take("user", { shared: true })) {
          throw new DataFolderBusy(
            `another densys is using the data folder ${this.#dataDir}; stop it, or set DENSYS_DATA_DIR`,
          );
        }
        process.on("exit", this.#onExit);
        return await this.#joinOrStart(alone);
      } catch (error) {
        this.#release();
        throw error;
      }
    });
  }

  async restartIfStopped(): Promise<void> {
    const postmaster = this.#postmaster;
    if (!postmaster || (await postmaster.isRunning())) return;
    this.#warn("the embedded Postgres stopped; starting it again");
    await this.#locks.withStartStopLock(async () => {
      if (!(await postmaster.isRunning())) await postmaster.start(await this.#binaries());
    });
  }

  async leave(): Promise<void> {
    // A folder that has been deleted or moved has no locks to ask, and must not be made again.
    if (!hasEmbeddedDatabase(this.#dataDir)) {
      return this.#postmaster?.stop().finally(() => this.#release());
    }
    await this.#locks
      .withStartStopLock(async () => {
        if (this.#isAlone()) await this.#postmaster?.stop();
      })
      .finally(() => this.#release());
  }

  async #joinOrStart(alone: boolean): Promise<string> {
    const folder = clusterFolder(this.#dataDir);
    if (!hasEmbeddedDatabase(this.#dataDir)) await Cluster.create(folder, await this.#binaries());
    // Before the folder is opened, which a root without capabilities is not allowed to.
    const binaries = alone ? await this.#binaries() : undefined;
    this.#cluster = new Cluster(folder);
    this.#postmaster = new Postmaster(this.#cluster, this.#warn);
    // One that nobody uses has outlived a killed densys, perhaps of another version.
    if (alone) await this.#postmaster.stop();
    if (!(await this.#postmaster.isRunning())) {
      await this.#postmaster.start(binaries ?? (await this.#binaries()));
    }
    return this.#cluster.url;
  }

  /** Programs that we can run, and that can open the folder. */
  async #binaries(): Promise<string> {
    checkRootCanSwitchUser();
    const binaries = this.#otherBinaries ?? (await findBinaries(resolve(this.#dataDir), AS_ROOT));
    await checkVersion(clusterFolder(this.#dataDir), binaries);
    return binaries;
  }

  /** Whether no other process uses the folder. Releases our own shared lock to find out. */
  #isAlone(): boolean {
    this.#locks.release("user");
    const alone = this.#locks.take("user");
    this.#locks.release("user");
    return alone;
  }

  #release(): void {
    process.off("exit", this.#onExit);
    this.#postmaster?.detach();
    this.#cluster?.close();
    this.#cluster = this.#postmaster = undefined;
    this.#locks.release("user", "server");
  }

  /** After a crash, there is no time to wait for the start-stop lock. */
  readonly #onExit = (): void => {
    if (this.#isAlone()) this.#postmaster?.interrupt();
  };
}
