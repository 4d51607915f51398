// write/ holds every change to a name: provisioning, writes of its files, and recovery. A write is
// authorized (authorize.ts), turned into an effect (apply.ts), and committed here only if the name
// is still at the revision that both were checked against. Otherwise it starts again.

import { hasReason, unavailable } from "../../protocol/base/errors.js";
import { KeyedMutex } from "../../protocol/base/keyed-mutex.js";
import { type FoldedName, foldName } from "../../protocol/names/name.js";
import type { FoundRevocations } from "../../protocol/pki/revocation-upload.js";
import { expiryAfterUse } from "../../protocol/records/expiry.js";
import { ownerKeyOf } from "../../protocol/records/files.js";
import { checkDeadline } from "../../store/connection/database.js";
import type { NameState } from "../../store/names/lookups.js";
import { paymentOf } from "../core/allowance.js";
import type { Context } from "../core/context.js";
import { find, nameNotFound } from "../core/read.js";
import { indexQueued, keepRevocations } from "../keyserver/indexer.js";
import { AllowanceSpent, type Purpose } from "../limits/storage.js";
import { costOf, type Effect, effectOf } from "./apply.js";
import { authorize, checkShape, type WriteRequest } from "./authorize.js";

const MAX_ATTEMPTS = 50;

export interface Written {
  revision: number;
  changed: boolean;
  notice?: string;
}

export class Writer {
  readonly #context: Context;
  /** For writes that lost a race. All at once, n of them would need n rounds with one winner each. */
  readonly #retries = new KeyedMutex<FoldedName>();

  constructor(context: Context) {
    this.#context = context;
  }

  async write(
    source: string,
    spelling: string,
    request: WriteRequest,
    deadline?: number,
  ): Promise<Written> {
    const name = foldName(spelling);
    checkShape(request);
    const attempt = (): Promise<Written | undefined> =>
      this.#attempt(source, name, spelling, request, deadline);
    return (await attempt()) ?? this.#retries.run(name, () => retry(attempt));
  }

  async #attempt(
    source: string,
    name: FoldedName,
    spelling: string,
    request: WriteRequest,
    deadline: number | undefined,
  ): Promise<Written | undefined> {
    const context = this.#context;
    const entry = await find(context, context.store.lookups.state, name);
    if (!entry) throw nameNotFound(spelling);
    const now = context.now();
    const commit = (effect: Effect, purpose: Purpose): Promise<Written | undefined> =>
      this.#commit(source, entry, effect, purpose, now, deadline);
    let effect: Effect | undefined;
    try {
      const authorized = await authorize(context, source, entry, request);
      effect =
        authorized === "repeat"
          ? { patch: {} }
          : await effectOf({ context, source, entry, authorized, now });
      return await commit(effect, request.kind === "bound" ? "owner" : "anyone");
    } catch (error) {
      if (!refusesOnlyTheFile(error)) throw error;
      // Revocations count even in an upload that may not replace the file.
      const mayBeUnsigned = request.kind === "unsigned" || request.kind === "pki-body";
      const accepted = effect !== "delete-name" && effect?.acceptedPki;
      const content = accepted ? accepted.content : mayBeUnsigned && request.content;
      const news = content && (await keepNews(context, source, entry, content, deadline));
      if (!news) throw error;
      // A bound write is made whole or not at all.
      if (effect && request.kind === "bound") return commit(effect, "revocation");
      return commit(effectOfRevocations(entry, news), "anyone").catch((refusal) => {
        if (refusal instanceof AllowanceSpent) return commit(ONLY_SERVED, "anyone");
        throw refusal;
      });
    }
  }

  /**
   * Even a write that changes nothing commits. It counts as a use, and it waits for a synchronous
   * standby, which the earlier attempt that it repeats may never have reached.
   */
  async #commit(
    source: string,
    entry: NameState,
    effect: Effect,
    purpose: Purpose,
    now: Date,
    deadline: number | undefined,
  ): Promise<Written | undefined> {
    const context = this.#context;
    const { writes } = context.store;
    if (effect === "delete-name") {
      return (await writes.remove(entry, deadline))
        ? { revision: entry.revision + 1, changed: true }
        : undefined;
    }
    const changed = Object.keys(effect.patch).length > 0;
    const revision = entry.revision + (changed ? 1 : 0);
    const patch = {
      ...(changed && { revision, lastRequest: null, ...effect.patch }),
      expiresAt: expiryAfterUse(now),
    };
    const { name } = entry;
    const { keyChange, cost = 0 } = effect;
    const payment = paymentOf(context, { source, name: { name, purpose } }, cost);
    const done = await (keyChange || payment
      ? writes.updateKeeping(entry, patch, keyChange, payment, deadline)
      : writes.update(entry, patch, deadline));
    if (!done) return undefined;
    if ("pki" in effect.patch) {
      // The write stands even if this fails: the file stays in the queue for the next lookup.
      await indexQueued(context, { name }, effect.acceptedPki).catch(() => {});
    }
    return { revision, changed, notice: effect.notice };
  }
}

async function retry(attempt: () => Promise<Written | undefined>): Promise<Written> {
  for (let count = 1; count < MAX_ATTEMPTS; count++) {
    const written = await attempt();
    if (written) return written;
  }
  throw unavailable("the name is changing too fast");
}

/**
 * Whether the refusal is of the upload as a new pki file. After any other, such as a bad signature,
 * a failed precondition or an address's rate limit, the request must have no effect at all.
 */
function refusesOnlyTheFile(error: unknown): boolean {
  return (
    error instanceof AllowanceSpent ||
    hasReason(error, "locked", "pki_not_newer", "invalid_content", "too_large")
  );
}

/** Keeps an upload's revocations, and gives them if any is new. */
async function keepNews(
  context: Context,
  source: string,
  { name, pki: stored, key }: NameState,
  content: Uint8Array,
  deadline: number | undefined,
): Promise<FoundRevocations | undefined> {
  const upload = { content, stored, ownerKey: ownerKeyOf(key) };
  const found = await context.verifier.findRevocations(source, upload);
  if (!found) return undefined;
  checkDeadline(deadline);
  const isKept = await keepRevocations(context, found, {
    source,
    publisher: name,
    isUnheld: !stored,
  });
  return isKept && found.isNews ? found : undefined;
}

const ONLY_SERVED: Effect = {
  patch: {},
  notice: "the keyserver serves the revocation, and the pki file is unchanged",
};

function effectOfRevocations(entry: NameState, { amended }: FoundRevocations): Effect {
  if (entry.locked || !amended) return ONLY_SERVED;
  const patch = { pki: amended.content, pkiProof: null, pkiRank: amended.rank };
  return {
    patch,
    cost: costOf(entry, { patch }),
    notice:
      "the revocation was added to the stored key, and nothing else was taken from the upload",
  };
}
