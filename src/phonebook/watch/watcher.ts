import { equalBytes } from "../../protocol/base/bytes.js";
import { WATCH_HEARTBEAT_MS } from "../../protocol/base/limits.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { isExpired } from "../../protocol/records/expiry.js";
import type { Version } from "../../store/names/lookups.js";
import type { Entry } from "../../store/tables/names.js";
import type { Context } from "../core/context.js";
import { read } from "../core/read.js";

const RETRY_MS = 500;

export type WatchEvent =
  | { kind: "record"; name: FoldedName; entry: Entry }
  | { kind: "absent" | "deleted" | "expired"; name: FoldedName }
  | { kind: "heartbeat" };

/**
 * One stream. It queues no events, only the names that may have changed, and reads their state
 * when the reader is ready for more. So a slow reader costs nothing and gets the latest.
 */
export class Watcher {
  readonly names: FoldedName[];
  readonly #context: Context;
  /** The names that may have changed since the reader was last told of them. */
  readonly #dirty: Set<FoldedName>;
  /** What the reader has been told: a version, or null for "not there". */
  readonly #told = new Map<FoldedName, Version | null>();
  #wake: (() => void) | undefined;
  #ended = false;

  constructor(context: Context, names: FoldedName[]) {
    this.#context = context;
    this.#dirty = new Set(names);
    this.names = [...this.#dirty];
  }

  recheck(name: FoldedName): void {
    this.#dirty.add(name);
    this.#wake?.();
  }

  /** Takes a row that was polled, expired or not, or undefined if there is none. */
  compare(name: FoldedName, row: Version | undefined, now: Date): void {
    const told = this.#told.get(name);
    // Renewals raise no revision, and the date is how we tell an expiry from a deletion.
    if (told && row && this.#isUpToDate(name, row)) told.expiresAt = row.expiresAt;
    const living = row && !isExpired(row.expiresAt, now) ? row : undefined;
    if (!this.#isUpToDate(name, living)) this.recheck(name);
  }

  /** Whether the reader was last told of a name whose time has since run out. */
  expectsExpiry(name: FoldedName, now: Date): boolean {
    const told = this.#told.get(name);
    return Boolean(told && isExpired(told.expiresAt, now));
  }

  #isUpToDate(name: FoldedName, version: Version | undefined): boolean {
    const told = this.#told.get(name);
    if (!told || !version) return told === null && !version;
    return (
      told.revision === version.revision &&
      Boolean(told.pkiRevocation) === Boolean(version.pkiRevocation) &&
      equalBytes(told.registrationId, version.registrationId)
    );
  }

  end(): void {
    this.#ended = true;
    this.#wake?.();
  }

  async *events(): AsyncGenerator<WatchEvent> {
    let quietSince = performance.now();
    while (!this.#ended) {
      const events = await this.#readDirty();
      const quietMs = performance.now() - quietSince;
      if (events?.length || quietMs >= WATCH_HEARTBEAT_MS) {
        yield* events?.length ? events : [{ kind: "heartbeat" }];
        quietSince = performance.now();
      } else if (!events || this.#dirty.size === 0) {
        await this.#sleep(events ? WATCH_HEARTBEAT_MS - quietMs : RETRY_MS);
      }
    }
  }

  /** Undefined while the database is away. A stream outlasts that, once it has begun. */
  async #readDirty(): Promise<WatchEvent[] | undefined> {
    const names = [...this.#dirty];
    this.#dirty.clear();
    const { entry } = this.#context.store.lookups;
    // Opening a watch is a use of its names; keeping it open is not.
    const opening = this.#told.size === 0;
    try {
      const entries = await Promise.all(
        names.map((name) => read(this.#context, entry, name, () => opening)),
      );
      return names.flatMap((name, index) => this.#eventFor(name, entries[index]) ?? []);
    } catch (error) {
      if (opening) throw error;
      for (const name of names) this.#dirty.add(name);
      return undefined;
    }
  }

  #eventFor(name: FoldedName, entry: Entry | undefined): WatchEvent | undefined {
    if (this.#isUpToDate(name, entry)) return undefined;
    const gone = this.expectsExpiry(name, this.#context.now()) ? "expired" : "deleted";
    const kind = this.#told.has(name) ? gone : "absent";
    this.#told.set(name, entry ? versionOf(entry) : null);
    return entry ? { kind: "record", name, entry } : { kind, name };
  }

  #sleep(ms: number): Promise<void> {
    if (this.#ended) return Promise.resolve();
    return new Promise((resolve) => {
      const timer = setTimeout(() => this.#wake?.(), ms);
      this.#wake = () => {
        clearTimeout(timer);
        this.#wake = undefined;
        resolve();
      };
    });
  }
}

/** Without the files, which need not stay in memory. */
function versionOf({ name, expiresAt, registrationId, revision, pkiRevocation }: Version): Version {
  return {
    name,
    expiresAt,
    registrationId: Uint8Array.from(registrationId),
    revision,
    pkiRevocation: pkiRevocation && Uint8Array.from(pkiRevocation),
  };
}
