import { unavailable } from "../protocol/errors.js";
import { withinDeadline } from "./database.js";

const MAX_BATCH_SIZE = 1000;
/** One batch runs in Postgres while this process reads the requests of the next. */
const MAX_RUNNING = 2;
const MAX_WAITING = 20_000;

interface Waiting<Item, Result> {
  item: Item;
  resolve: (result: Result) => void;
  reject: (error: unknown) => void;
}

/**
 * Gathers the work of one event-loop turn into one statement. An item never joins a statement
 * that has started, so its answer is as fresh as a query of its own would be.
 */
export class Batcher<Item, Result> {
  /** Gives one result for each item, in order. */
  readonly #run: (items: Item[]) => Promise<Result[]>;
  #waiting: Waiting<Item, Result>[] = [];
  #running = 0;
  #scheduled = false;

  constructor(run: (items: Item[]) => Promise<Result[]>) {
    this.#run = run;
  }

  add(item: Item): Promise<Result> {
    if (this.#waiting.length >= MAX_WAITING) {
      return Promise.reject(unavailable("the server is overloaded"));
    }
    return new Promise((resolve, reject) => {
      this.#waiting.push({ item, resolve, reject });
      this.#schedule();
    });
  }

  #schedule(): void {
    if (this.#scheduled || this.#running >= MAX_RUNNING || this.#waiting.length === 0) return;
    this.#scheduled = true;
    setImmediate(() => void this.#runNext());
  }

  async #runNext(): Promise<void> {
    const batch = this.#waiting.splice(0, MAX_BATCH_SIZE);
    this.#scheduled = false;
    if (batch.length === 0) return;
    this.#running++;
    this.#schedule();
    try {
      const results = await withinDeadline(this.#run(batch.map(({ item }) => item)));
      for (const [index, { resolve }] of batch.entries()) resolve(results[index] as Result);
    } catch (error) {
      // The database is away. Those in the queue would only wait out deadline after deadline.
      for (const { reject } of [...batch, ...this.#waiting.splice(0)]) reject(error);
    } finally {
      this.#running--;
      this.#schedule();
    }
  }
}
