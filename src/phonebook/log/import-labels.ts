import { setTimeout as sleep } from "node:timers/promises";
import type { LogContext } from "./context.js";

const NAMES_PER_STEP = 2000;
const GIVE_WAY_MS = 5000;

/**
 * The first half of the import: labels the names from before the log, in the order of their names,
 * and holds no lock while it does. Epochs then take them in, in the order of their labels.
 */
export async function labelForImport(
  { store, labeller, keysOf }: LogContext,
  signal: AbortSignal,
): Promise<void> {
  while (!signal.aborted) {
    const state = await store.logReads.state();
    if (!state || state.labelledTo === null) return;
    const names = await store.logReads.namesAfter(state.labelledTo, NAMES_PER_STEP);
    const labelled = await labeller.forImport(keysOf(state), names);
    const reached = names[NAMES_PER_STEP - 1] ?? null;
    if (await store.logWrites.addImports(state, reached, labelled)) continue;
    // Another server is at it.
    await sleep(GIVE_WAY_MS, undefined, { signal, ref: false });
  }
}
