/** Runs the work for each key one piece at a time. An idle key takes no memory. */
export class KeyedMutex<Key> {
  readonly #lastInLine = new Map<Key, Promise<unknown>>();

  run<T>(key: Key, work: () => Promise<T>): Promise<T> {
    const result = (this.#lastInLine.get(key) ?? Promise.resolve()).then(work);
    const leave = (): void => {
      if (this.#lastInLine.get(key) === done) this.#lastInLine.delete(key);
    };
    const done = result.then(leave, leave);
    this.#lastInLine.set(key, done);
    return result;
  }
}
