import { Turns } from "../../protocol/turns.js";
import type { Pin } from "./pins.js";

/** Where pins are kept, by folded name. Use one store for each server. A `Map` is one. */
export interface PinStore {
  get(name: string): Pin | undefined | Promise<Pin | undefined>;
  set(name: string, pin: Pin): unknown;
  /**
   * For a store that several processes share: runs `work` while no other runs any for this name.
   * The work is one `get` and at most one `set`, and never waits for the server.
   */
  lock?<T>(name: string, work: () => Promise<T>): Promise<T>;
}

/** Keeps pins in a browser's `localStorage`. */
export function webStoragePins(
  storage: { getItem(key: string): string | null; setItem(key: string, value: string): void },
  prefix = "densys-pin:",
): PinStore {
  return {
    get: (name) => JSON.parse(storage.getItem(prefix + name) ?? "null") ?? undefined,
    set: (name, pin) => storage.setItem(prefix + name, JSON.stringify(pin)),
    lock: (name, work) => globalThis.navigator?.locks?.request(prefix + name, work) ?? work(),
  };
}

/** Shared by all clients, since several may have been given the same pins. */
const commits = new Turns<string>();

/**
 * Replaces a pin with what `next` makes of it. If another writer got there first, `next` runs again
 * on what they stored, so no pin is ever made from one that has since changed.
 */
export async function updatePin(
  store: PinStore,
  name: string,
  next: (pin: Pin | undefined) => Pin | undefined | Promise<Pin | undefined>,
  read = async (): Promise<Pin | undefined> => store.get(name),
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
    if (await commits.take(name, () => store.lock?.(name, commit) ?? commit())) return;
  }
}

function isSame(a: Pin | undefined, b: Pin | undefined): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}
