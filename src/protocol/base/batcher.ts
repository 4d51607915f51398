import { overloaded } from "./errors.js";

const MAX_BATCH_SIZE = 500;
/** One batch runs elsewhere while this thread works on the requests of the other. */
const MAX_RUNNING = 2;
const MIN_SPLIT = 40;
const MAX_WAITING = 20_000;

interface Waiting<Item, Result> {
  items: Item[];
  /** Takes the whole batch's results, and where those for `items` start. */
  resolve: (results: Result[], start: number) => void;
  reject: (error: unknown) => void;
}

/**
 * Gathers the work of one event-loop turn into one batch. An item never joins a batch that has
 * started, so its answer is as fresh as a query of its own would be.
 */
export class Batcher<Item, Result> {
  /** Gives one result for each item, in order. */
  readonly #run: (items: Item[]) => Promise<Result[]>;
  #queue: Waiting<Item, Result>[] = [];
  #waiting = 0;
  #running = 0;
  #scheduled = false;

  constructor(run: (items: Item[]) => Promise<Result[]>) {
    this.#run = run;
  }

  add(item: Item): Promise<Result> {
    return new Promise((resolve, reject) =>
      this.#enqueue({
        items: [item],
        resolve: (all, start) => resolve(all[start] as Result),
        reject,
      }),
    );
  }

  addAll(items: Item[]): Promise<Result[]> {
    if (items.length === 0) return Promise.resolve([]);
    return new Promise((resolve, reject) =>
      this.#enqueue({
        items,
        resolve: (all, start) => resolve(all.slice(start, start + items.length)),
        reject,
      }),
    );
  }

  #enqueue(waiting: Waiting<Item, Result>): void {
    if (this.#waiting >= MAX_WAITING) throw overloaded();
    this.#queue.push(waiting);
    this.#waiting += waiting.items.length;
    this.#schedule();
  }

  #schedule(): void {
    if (this.#scheduled || this.#running >= MAX_RUNNING || this.#waiting === 0) return;
    this.#scheduled = true;
    setImmediate(() => void this.#runNext());
  }

  async #runNext(): Promise<void> {
    this.#scheduled = false;
    // With everything in one batch, this thread would have nothing to do until it is back.
    const split = this.#running === 0 && this.#waiting >= MIN_SPLIT;
    const { batch, items } = this.#take(Math.min(this.#waiting / (split ? 2 : 1), MAX_BATCH_SIZE));
    if (items.length === 0) return;
    this.#running++;
    this.#schedule();
    try {
      const results = await this.#run(items);
      let start = 0;
      for (const waiting of batch) {
        waiting.resolve(results, start);
        start += waiting.items.length;
      }
    } catch (error) {
      // As when the database is away. The queue would only wait out deadline after deadline.
      for (const { reject } of [...batch, ...this.#take(this.#waiting).batch]) reject(error);
    } finally {
      this.#running--;
      this.#schedule();
    }
  }

  #take(atLeast: number): { batch: Waiting<Item, Result>[]; items: Item[] } {
    const items: Item[] = [];
    let count = 0;
    for (const waiting of this.#queue) {
      if (items.length >= atLeast) break;
      for (const item of waiting.items) items.push(item);
      count++;
    }
    this.#waiting -= items.length;
    return { batch: this.#queue.splice(0, count), items };
  }
}
