import { type PinStore, type Store, updateStored } from "../trust/pin-store.js";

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
