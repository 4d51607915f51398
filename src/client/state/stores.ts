import { KeyedMutex } from "../../protocol/base/keyed-mutex.js";
import type { Pin } from "./pin.js";

export interface Store<Value> {
  get(key: string): Value | undefined | Promise<Value | undefined>;
  set(key: string, value: Value): unknown;
  /**
   * For a store that several processes share: runs `work` while no other runs any for this key.
   * The work is one `get` and at most one `set`, and never waits for the server.
   */
  lock?<T>(key: string, work: () => Promise<T>): Promise<T>;
}

/** Where pins are kept, by folded name. Use one store for each server. A `Map` is one. */
export interface PinStore extends Store<Pin> {
  /** Keeps the log's policy and checkpoint, and an owner's writes. The default is memory. */
  logStore?: LogStore;
}

/** Keeps pins in a browser's `localStorage`. */
export function webStoragePins(
  storage: { getItem(key: string): string | null; setItem(key: string, value: string): void },
  prefix = "densys-pin:",
): PinStore {
  const under = <Value>(start: string): Store<Value> => ({
    get: (key) => JSON.parse(storage.getItem(start + key) ?? "null") ?? undefined,
    set: (key, value) => storage.setItem(start + key, JSON.stringify(value)),
    lock: (key, work) => globalThis.navigator?.locks?.request(start + key, work) ?? work(),
  });
  return { ...under<Pin>(prefix), logStore: under(`densys-log:${prefix}`) };
}

/** Shared by all clients, since several may have been given the same pins. */
const commits = new KeyedMutex<string>();

/**
 * Replaces a value with what `next` makes of it. If another writer got there first, `next` runs again
 * on what they stored, so no value is ever made from one that has since changed.
 */
export async function updateStored<Value>(
  store: Store<Value>,
  name: string,
  next: (value: Value | undefined) => Value | undefined | Promise<Value | undefined>,
  read = async (): Promise<Value | undefined> => store.get(name),
): Promise<void> {
  for (;;) {
    const before = await read();
    const after = await next(before);
    if (!after || isSame(after, before)) return;
    const commit = async (): Promise<boolean> => {
      if (!isSame(await read(), before)) return false;
      await store.set(name, after);
      return true;
    };
    if (await commits.run(name, () => store.lock?.(name, commit) ?? commit())) return;
  }
}

export function isSame(a: unknown, b: unknown): boolean {
  return a === b || JSON.stringify(a) === JSON.stringify(b);
}

/** Where a client keeps what it knows of one server's log. The values are plain JSON. */
export interface LogStore extends Store<unknown> {
  /** Where a person finds what is stored under `key`. */
  placeOf?(key: string): string;
}

const inMemory = new WeakMap<PinStore, LogStore>();

/** For pins that bring no store for the log, one that lasts as long as they are in memory. */
export function logStoreOf(pins: PinStore): LogStore {
  const store = pins.logStore ?? inMemory.get(pins) ?? new Map();
  inMemory.set(pins, store);
  return store;
}

/** One value of a store. */
export class Slot<T> {
  readonly #store: Store<T>;
  readonly #key: string;

  constructor(store: LogStore, key: string) {
    this.#store = store as Store<T>;
    this.#key = key;
  }

  async get(): Promise<T | undefined> {
    return this.#store.get(this.#key);
  }

  update(next: (value: T | undefined) => T | undefined | Promise<T | undefined>): Promise<void> {
    return updateStored(this.#store, this.#key, next);
  }
}
