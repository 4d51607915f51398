import { foldName } from "../../protocol/names/name.js";
import type { WriteCount } from "../../store/moderation/recent-writes.js";
import type { Context } from "../core/context.js";
import { rangeOf } from "./ranges.js";

const SAVE_MS = 5000;
/** Of the pairs of name and address in that time, so many are counted and the busiest are saved. */
const MAX_COUNTED = 20_000;
const MAX_SAVED = 500;

/** Counts changes by name and address range, for the operator's listings. No write waits for it. */
export class WriteCounter {
  readonly #context: Pick<Context, "store" | "now">;
  readonly #counts = new Map<string, { source: string; spelling: string; writes: number }>();
  #timer: NodeJS.Timeout | undefined;

  constructor(context: Pick<Context, "store" | "now">) {
    this.#context = context;
  }

  count(source: string, spelling: string): void {
    const key = `${source} ${spelling}`;
    const counted = this.#counts.get(key);
    if (counted) counted.writes++;
    else if (this.#counts.size < MAX_COUNTED)
      this.#counts.set(key, { source, spelling, writes: 1 });
    this.#timer ??= setTimeout(() => void this.save(), SAVE_MS).unref();
  }

  async save(): Promise<void> {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const busiest = [...this.#counts.values()].sort((a, b) => b.writes - a.writes);
    this.#counts.clear();
    const pairs = new Map<string, WriteCount>();
    for (const { source, spelling, writes } of busiest.slice(0, MAX_SAVED)) {
      const [name, range] = [foldName(spelling), rangeOf(source) as string];
      const key = `${range} ${name}`;
      pairs.set(key, { name, range, writes: writes + (pairs.get(key)?.writes ?? 0) });
    }
    if (pairs.size === 0) return;
    const { store, now } = this.#context;
    // Requests and readiness checks tell of a database that is away.
    await store.recentWrites.add([...pairs.values()], now()).catch(() => {});
  }
}
