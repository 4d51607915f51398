import { closeSync, fchownSync, mkdirSync, openSync, statSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { tryLock } from "fs-native-extensions";
import { hasCode, messageOf } from "../../protocol/base/errors.js";
import { AS_ROOT } from "./accounts.js";

const RETRY_MS = 50;
const START_STOP_TIMEOUT_MS = 60_000;

const FILES = {
  /** Shared by all who use the Postgres. 0.1 holds it exclusively, and has no other lock. */
  user: "lock",
  /** Held by the one server. */
  server: "server.lock",
  /** Held while a process joins or leaves, since it may start or stop the Postgres. */
  startStop: "turn.lock",
};
type Lock = keyof typeof FILES;

/** Our locks on one data folder. The kernel drops them when the process dies, however it dies. */
export class FolderLocks {
  readonly #dataDir: string;
  readonly #held = new Map<Lock, number>();

  constructor(dataDir: string) {
    this.#dataDir = dataDir;
  }

  take(lock: Lock, { shared = false } = {}): boolean {
    const descriptor = this.#open(lock);
    const taken = tryLock(descriptor, { shared });
    if (taken) this.#held.set(lock, descriptor);
    else closeSync(descriptor);
    return taken;
  }

  release(...locks: Lock[]): void {
    for (const lock of locks) {
      const descriptor = this.#held.get(lock);
      if (descriptor !== undefined) closeSync(descriptor);
      this.#held.delete(lock);
    }
  }

  async withStartStopLock<T>(work: () => Promise<T>): Promise<T> {
    const deadline = Date.now() + START_STOP_TIMEOUT_MS;
    while (!this.take("startStop")) {
      if (Date.now() > deadline) {
        throw new Error(
          `another densys is still starting or stopping the Postgres in ${this.#dataDir}; try again`,
        );
      }
      await sleep(RETRY_MS);
    }
    return work().finally(() => this.release("startStop"));
  }

  #open(lock: Lock): number {
    try {
      mkdirSync(this.#dataDir, { recursive: true, mode: 0o700 });
      return openOrCreate(join(this.#dataDir, FILES[lock]), statSync(this.#dataDir));
    } catch (error) {
      throw unusableFolder(error);
    }
  }
}

export function unusableFolder(cause: unknown): Error {
  return new Error(`cannot use the data folder: ${messageOf(cause)}; set DENSYS_DATA_DIR`);
}

function openOrCreate(path: string, owner: { uid: number; gid: number }): number {
  let descriptor: number;
  try {
    descriptor = openSync(path, "wx+", 0o600);
  } catch (error) {
    if (hasCode(error, "EEXIST")) return openSync(path, "r+");
    throw error;
  }
  try {
    // Otherwise one `sudo densys admin` would lock the folder's owner out.
    if (AS_ROOT && owner.uid !== 0) fchownSync(descriptor, owner.uid, owner.gid);
  } catch {
    // A root that may not give files away is told so when it comes to run Postgres.
  }
  return descriptor;
}
