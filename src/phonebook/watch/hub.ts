// watch/ streams changes of names. A reader always ends up with each name's latest state, though it
// may skip states in between, and a slow reader makes the server buffer nothing.

import { unavailable } from "../../protocol/base/errors.js";
import type { FoldedName } from "../../protocol/names/name.js";
import type { Context } from "../core/context.js";
import { MAX_WATCHED_NAMES, MAX_WATCHES } from "../limits/capacity.js";
import { type WatchEvent, Watcher } from "./watcher.js";

const POLL_MS = 400;
const NAMES_PER_POLL = 250;

/** What the hub needs of whoever follows a name. */
export type Follower = Pick<Watcher, "names" | "recheck" | "compare" | "expectsExpiry" | "end">;

/**
 * Tells watchers which names to read again. The change feed is the quick way. A steady poll
 * catches what that cannot: expiry, a server that died between commit and announcement, and
 * a connection pooler that drops notifications.
 */
export class WatchHub {
  readonly #context: Context;
  readonly #watchers = new Map<FoldedName, Set<Follower>>();
  readonly #timer = setInterval(() => void this.#poll(), POLL_MS).unref();
  #rotation: Iterator<FoldedName> = this.#watchers.keys();
  #streams = 0;
  #watchedNames = 0;
  #listening = false;
  #polling = false;
  #closed = false;

  constructor(context: Context) {
    this.#context = context;
  }

  /** Summed over all streams. */
  get watchedNames(): number {
    return this.#watchedNames;
  }

  async *watch(
    source: string,
    names: FoldedName[],
    signal: AbortSignal,
  ): AsyncGenerator<WatchEvent> {
    if (this.#streams >= MAX_WATCHES || this.#watchedNames + names.length > MAX_WATCHED_NAMES) {
      throw unavailable("the server has too many watches open");
    }
    if (!signal.aborted && !this.#closed) {
      const watcher = new Watcher(this.#context, names);
      const leave = this.#join(source, watcher);
      // A generator that is stuck behind a departed reader never reaches its `finally`.
      signal.addEventListener("abort", leave);
      try {
        yield* watcher.events();
      } finally {
        signal.removeEventListener("abort", leave);
        if (!signal.aborted) leave();
      }
    }
    if (this.#closed) throw unavailable("the server is stopping");
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#timer);
    for (const watchers of this.#watchers.values()) for (const watcher of watchers) watcher.end();
  }

  /** Returns the function that ends it. The caller bounds how many there are. */
  follow(follower: Follower): () => void {
    for (const name of follower.names) {
      this.#watchers.set(name, (this.#watchers.get(name) ?? new Set()).add(follower));
    }
    this.#listen();
    return () => {
      follower.end();
      for (const name of follower.names) {
        const watchers = this.#watchers.get(name);
        watchers?.delete(follower);
        if (watchers?.size === 0) this.#watchers.delete(name);
      }
    };
  }

  #join(source: string, watcher: Watcher): () => void {
    const release = this.#context.gate.openWatch(source);
    const unfollow = this.follow(watcher);
    this.#streams++;
    this.#watchedNames += watcher.names.length;
    return () => {
      unfollow();
      this.#streams--;
      this.#watchedNames -= watcher.names.length;
      release();
    };
  }

  #listen(): void {
    if (this.#listening) return;
    this.#listening = true;
    const onChange = (name: FoldedName): void => {
      for (const watcher of this.#watchers.get(name) ?? []) watcher.recheck(name);
    };
    // The driver reconnects by itself, but only once it has listened for the first time.
    this.#context.store.feed
      .listen(onChange, () => void this.#compareAll())
      .catch(() => {
        this.#listening = false;
      });
  }

  async #poll(): Promise<void> {
    if (this.#polling || this.#watchers.size === 0) return;
    this.#polling = true;
    this.#listen();
    await this.#compare([...this.#dueToExpire(), ...this.#nextInRotation()]);
    this.#polling = false;
  }

  async #compareAll(): Promise<void> {
    const names = [...this.#watchers.keys()];
    while (names.length > 0) await this.#compare(names.splice(0, NAMES_PER_POLL));
  }

  async #compare(names: FoldedName[]): Promise<void> {
    const { store, now } = this.#context;
    try {
      const rows = await store.lookups.version.addAll(names);
      const time = now();
      for (const [index, name] of names.entries()) {
        for (const watcher of this.#watchers.get(name) ?? [])
          watcher.compare(name, rows[index], time);
      }
    } catch {
      // The database is away. These names come round again.
    }
  }

  #dueToExpire(): FoldedName[] {
    const now = this.#context.now();
    const due: FoldedName[] = [];
    for (const [name, [oldest]] of this.#watchers) {
      if (oldest?.expectsExpiry(name, now) && due.push(name) === NAMES_PER_POLL) break;
    }
    return due;
  }

  #nextInRotation(): FoldedName[] {
    const names: FoldedName[] = [];
    while (names.length < Math.min(NAMES_PER_POLL, this.#watchers.size)) {
      const { done, value } = this.#rotation.next();
      if (done) this.#rotation = this.#watchers.keys();
      else names.push(value);
    }
    return names;
  }
}
