import { hasReason } from "../protocol/errors.js";
import type { Context } from "./context.js";

/**
 * A client that repeats a request takes these refusals to mean that its first attempt was carried
 * out. So, like a success, they wait until a failover cannot undo that attempt.
 */
export async function withDurableRefusal<T>({ store }: Context, write: Promise<T>): Promise<T> {
  try {
    return await write;
  } catch (error) {
    if (hasReason(error, "name_taken", "name_not_found", "stale_revision"))
      await store.standby.caughtUp();
    throw error;
  }
}
