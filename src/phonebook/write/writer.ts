import { hasReason, unavailable } from "../../protocol/errors.js";
import { expiryAfterUse } from "../../protocol/expiry.js";
import { type FoldedName, foldName } from "../../protocol/name.js";
import { Turns } from "../../protocol/turns.js";
import type { NameState } from "../../store/lookups.js";
import type { Context } from "../context.js";
import { indexQueued } from "../keyserver/indexer.js";
import { AllowanceSpent } from "../limits/allowance.js";
import { find, nameNotFound } from "../read.js";
import { type Effect, effectOf } from "./apply.js";
import { authorize, checkShape, type WriteRequest } from "./authorize.js";
import { effectOfRevocations } from "./revoke.js";

const MAX_ATTEMPTS = 50;

export interface Written {
  revision: number;
  changed: boolean;
  notice?: string;
}

/** Reads the name, checks the write against what it read, and commits only if that still stands. */
export class Writer {
  readonly #context: Context;
  /** For writes that lost a race. All at once, n of them would need n rounds with one winner each. */
  readonly #retries = new Turns<FoldedName>();

  constructor(context: Context) {
    this.#context = context;
  }

  async write(source: string, spelling: string, request: WriteRequest): Promise<Written> {
    const name = foldName(spelling);
    checkShape(request);
    const attempt = (): Promise<Written | undefined> =>
      this.#attempt(source, name, spelling, request);
    return (await attempt()) ?? this.#retries.take(name, () => retry(attempt));
  }

  async #attempt(
    source: string,
    name: FoldedName,
    spelling: string,
    request: WriteRequest,
  ): Promise<Written | undefined> {
    const context = this.#context;
    const entry = await find(context, context.store.lookups.state, name);
    if (!entry) throw nameNotFound(spelling);
    const now = context.now();
    let effect: Effect | undefined;
    try {
      const authorized = await authorize(context, source, entry, request);
      effect =
        authorized === "repeat"
          ? { patch: {} }
          : await effectOf({ context, source, entry, authorized, now });
    } catch (error) {
      const mayRevoke = request.kind === "unsigned" || request.kind === "pki-body";
      if (
        mayRevoke &&
        (error instanceof AllowanceSpent ||
          hasReason(error, "locked", "pki_not_newer", "invalid_content", "too_large"))
      ) {
        effect = await effectOfRevocations(context, source, entry, request.content);
      }
      if (!effect) throw error;
    }
    const written = await this.#commit(entry, effect, now);
    if (written && effect !== "delete-name" && "pki" in effect.patch) {
      // The write stands even if this fails: the file stays in the queue for the next lookup.
      await indexQueued(context, { name: entry.name }).catch(() => {});
    }
    return written;
  }

  /**
   * Even a write that changes nothing commits. It counts as a use, and it waits for a synchronous
   * standby, which the earlier attempt that it repeats may never have reached.
   */
  async #commit(entry: NameState, effect: Effect, now: Date): Promise<Written | undefined> {
    const { writes } = this.#context.store;
    if (effect === "delete-name") {
      return (await writes.remove(entry))
        ? { revision: entry.revision + 1, changed: true }
        : undefined;
    }
    const changed = Object.keys(effect.patch).length > 0;
    const revision = entry.revision + (changed ? 1 : 0);
    const patch = {
      ...(changed && { revision, lastRequest: null, ...effect.patch }),
      expiresAt: expiryAfterUse(now),
    };
    const done = await (effect.keyChange
      ? writes.changeKey(entry, patch, effect.keyChange)
      : writes.update(entry, patch));
    return done ? { revision, changed, notice: effect.notice } : undefined;
  }
}

async function retry(attempt: () => Promise<Written | undefined>): Promise<Written> {
  for (let count = 1; count < MAX_ATTEMPTS; count++) {
    const written = await attempt();
    if (written) return written;
  }
  throw unavailable("the name is changing too fast");
}
