import { setTimeout as sleep } from "node:timers/promises";
import { DAY_MS } from "../protocol/base/limits.js";
import type { Context } from "./core/context.js";

const FIRST_SWEEP_MS = 60_000;
const PAUSE_MS = 50;

/** Frees the space of expired names, and returns how many there were. Reads hid them already. */
export async function sweep({ store, now }: Context, signal?: AbortSignal): Promise<number> {
  // Kept a day longer, so that a server with a slow clock cannot accept one twice.
  await store.cleanup.sweepChallenges(new Date(now().getTime() - DAY_MS));
  await store.cleanup.sweepAllowances(now());
  let total = 0;
  for (let after: string | null = ""; after !== null; ) {
    const step = await store.cleanup.sweepNames(after, now());
    total += step.deleted;
    after = step.next;
    await sleep(PAUSE_MS, undefined, { signal });
  }
  for (let after: string | null = ""; after !== null; ) {
    after = await store.cleanup.sweepRevocations(after, now());
  }
  for (let after: string | null = ""; after !== null; ) {
    after = await store.cleanup.sweepSubkeys(after);
  }
  for (let after: string | null = ""; after !== null; ) {
    after = await store.cleanup.sweepPublishers(after);
  }
  await store.recentWrites.sweep(now());
  return total;
}

/** Sweeps soon after the start and then daily, until `signal` aborts. */
export async function sweepDaily(
  context: Context,
  signal: AbortSignal,
  report: (outcome: { swept: number } | { error: unknown }) => void,
): Promise<void> {
  for (let delay = FIRST_SWEEP_MS; !signal.aborted; delay = DAY_MS) {
    try {
      await sleep(delay, undefined, { signal, ref: false });
      report({ swept: await sweep(context, signal) });
    } catch (error) {
      if (!signal.aborted) report({ error });
    }
  }
}
