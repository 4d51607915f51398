import { DensysError } from "../../protocol/errors.js";
import { MAX_BATCH } from "../../protocol/limits.js";

/** The lists that may not be empty. */
const LEAST_ITEMS: Record<string, number> = { names: 1 };

/** Bounds every list in a request. `list` is its field's name, such as "lookups". */
export function checkCount(count: number, list: string): void {
  const least = LEAST_ITEMS[list] ?? 0;
  if (count >= least && count <= MAX_BATCH) return;
  throw new DensysError(
    "malformed_request",
    `the request has ${count} ${list}; send ${least} to ${MAX_BATCH}`,
  );
}
