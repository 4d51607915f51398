// write/ holds every change to a name: provisioning, writes of its files, and recovery. A write is
// authorized (authorize.ts), turned into an effect (apply.ts), and committed here only if the name
// is still at the revision that both were checked against. Otherwise it starts again.

import { hasReason, unavailable } from "../../protocol/base/errors.js";
import { KeyedMutex } from "../../protocol/base/keyed-mutex.js";
import { type FoldedName, foldName } from "../../protocol/names/name.js";
import { expiryAfterUse } from "../../protocol/records/expiry.js";
import { ownerKeyOf } from "../../protocol/records/files.js";
import { checkDeadline } from "../../store/connection/database.js";
import type { NameState } from "../../store/names/lookups.js";
import { AllowanceSpent, emptyAt, MS_PER_CHANGE } from "../core/allowance.js";
import type { Context } from "../core/context.js";
import { find, nameNotFound } from "../core/read.js";
import { useRevocations } from "../keyserver/find.js";
import { indexQueued, keepRevocations } from "../keyserver/indexer.js";
import { type Effect, effectOf } from "./apply.js";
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
    let effect: Effect | undefined;
    try {
      const authorized = await authorize(context, source, entry, request);
      effect =
        authorized === "repeat"
          ? { patch: {} }
          : await effectOf({ context, source, entry, authorized, now });
    } catch (error) {
      const mayRevoke = request.kind === "unsigned" || request.kind === "pki-body";
      if (mayRevoke && refusesOnlyTheFile(error)) {
        effect = await effectOfRevocations(context, source, entry, request.content, deadline);
      }
      if (!effect) throw error;
    }
    const written = await this.#commit(entry, effect, now, deadline);
    if (written && effect !== "delete-name" && "pki" in effect.patch) {
      // The write stands even if this fails: the file stays in the queue for the next lookup.
      await indexQueued(context, { name: entry.name }, effect.acceptedPki).catch(() => {});
    }
    return written;
  }

  /**
   * Even a write that changes nothing commits. It counts as a use, and it waits for a synchronous
   * standby, which the earlier attempt that it repeats may never have reached.
   */
  async #commit(
    entry: NameState,
    effect: Effect,
    now: Date,
    deadline: number | undefined,
  ): Promise<Written | undefined> {
    const { writes } = this.#context.store;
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
    const done = await (effect.keyChange
      ? writes.changeKey(entry, patch, effect.keyChange, deadline)
      : writes.update(entry, patch, deadline));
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

/**
 * For an unsigned upload that may not replace the pki file. Its revocations count all the same,
 * and if any is new the upload is accepted for their sake.
 */
async function effectOfRevocations(
  context: Context,
  source: string,
  { name, pki: stored, key, locked }: NameState,
  content: Uint8Array,
  deadline: number | undefined,
): Promise<Effect | undefined> {
  const upload = { content, stored, ownerKey: ownerKeyOf(key) };
  const found = await context.verifier.findRevocations(source, upload);
  if (!found) return undefined;
  checkDeadline(deadline);
  if (!stored) await chargeUnknownKey(context, name, found.fingerprint);
  if (!(await keepRevocations(context, found, name))) return undefined;
  if (!found.isNews) return undefined;
  if (locked || !found.amended) {
    return {
      patch: {},
      notice: "the keyserver serves the revocation, and the pki file is unchanged",
    };
  }
  return {
    patch: { pki: found.amended.content, pkiProof: null, pkiRank: found.amended.rank },
    notice:
      "the revocation was added to the stored key, and nothing else was taken from the upload",
  };
}

/**
 * One owner key makes any number of OpenPGP keys, and each one's revocations are kept. Only its
 * holder can sign the first for a key, so no replay is charged.
 */
async function chargeUnknownKey(context: Context, name: FoldedName, id: string): Promise<void> {
  if (!context.limitsNames || (await useRevocations(context, id, false))) return;
  const now = context.now();
  const { writes } = context.store;
  if (await writes.drainBoundAllowance(name, now, MS_PER_CHANGE, emptyAt(now, true))) return;
  throw new AllowanceSpent(MS_PER_CHANGE);
}
