// The database queues every change to a pki file, whoever makes it: this server, one of 0.1,
// a migration or a restored backup. Any server may take a change from the queue.

import { setTimeout as sleep } from "node:timers/promises";
import { equalBytes } from "../../protocol/base/bytes.js";
import { DensysError, hasReason, type Refusal } from "../../protocol/base/errors.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { hasSignatures } from "../../protocol/pki/format/parts.js";
import type { KeyIndex } from "../../protocol/pki/key-index.js";
import { mergeRevocations } from "../../protocol/pki/revocations.js";
import type { AcceptedPki } from "../../protocol/pki/upload.js";
import { withoutText } from "../../protocol/pki/without-text.js";
import { expiryAfterUse } from "../../protocol/records/expiry.js";
import type { Payment } from "../../store/names/allowances.js";
import type { QueueFilter, RevocationsGrowth } from "../../store/pgp/key-index.js";
import { paymentOf } from "../core/allowance.js";
import type { Context } from "../core/context.js";
import { revocationsCost } from "../limits/costs.js";
import type { Payer } from "../limits/storage.js";

const FILES_PER_STEP = 16;
const POLL_MS = 5000;

/**
 * Indexes a few queued files, and says whether more may be waiting. `accepted` is a file that the
 * caller has just verified, which is not verified again.
 */
export async function indexQueued(
  context: Context,
  filter?: QueueFilter,
  accepted?: AcceptedPki,
): Promise<boolean> {
  const { store, verifier, now } = context;
  const indexOf = async (file: Uint8Array): Promise<KeyIndex | null> =>
    accepted && equalBytes(file, accepted.content)
      ? accepted.index
      : verifier.indexPki(file).catch(unlessUnreadable);
  const changes = await store.pgpIndex.queued(filter, FILES_PER_STEP);
  for (const change of changes) {
    const index = change.pki && (await indexOf(change.pki));
    // Before the change leaves the queue, so that no crash can lose a revocation.
    if (index) await keepRevocations(context, index);
    await store.pgpIndex.apply(change, index, now());
  }
  return changes.length === FILES_PER_STEP;
}

/** An upload of revocations, and the name that it was sent to, if any. */
interface Upload {
  source: string;
  publisher?: FoldedName;
  /** Whether that name lacks the key, and so pays. One owner key makes any number of OpenPGP keys. */
  isUnheld?: boolean;
}

/**
 * Says whether any was kept: of a blocked key, only those without text are. `upload` is left out for
 * the revocations in a pki file, which were paid for with it.
 */
export async function keepRevocations(
  context: Context,
  { fingerprint, revocations }: { fingerprint: string; revocations: Uint8Array | null },
  upload?: Upload,
): Promise<boolean> {
  if (!revocations) return false;
  let allowed = revocations;
  const row = {
    fingerprint,
    expiresAt: expiryAfterUse(context.now()),
    publisher: upload?.publisher,
  };
  await context.store.pgpIndex.keepRevocations(
    row,
    (kept, isBlocked) => {
      if (isBlocked) allowed = withoutText(revocations);
      return mergeRevocations(kept, allowed);
    },
    upload && ((growth) => paymentFor(context, upload, growth)),
  );
  return hasSignatures(allowed);
}

function paymentFor(
  context: Context,
  { source, publisher, isUnheld = false }: Upload,
  growth: RevocationsGrowth,
): Payment | undefined {
  const name: Payer["name"] =
    isUnheld && publisher ? { name: publisher, purpose: "revocation" } : undefined;
  return paymentOf(context, { source, name }, revocationsCost(growth, !isUnheld));
}

export function keyBlocked(): Refusal {
  return new DensysError(
    "invalid_content",
    "the operator has blocked this OpenPGP key; only a revocation of it with no comment is accepted",
  );
}

/** Empties the queue, and looks again every few seconds until `signal` aborts. */
export async function indexContinually(
  context: Context,
  signal: AbortSignal,
  report: (error: unknown) => void,
): Promise<void> {
  for (let more = false; !signal.aborted; ) {
    try {
      if (!more) await sleep(POLL_MS, undefined, { signal, ref: false });
      more = await indexQueued(context);
    } catch (error) {
      more = false;
      // Requests and readiness checks tell of a database that is away.
      if (!signal.aborted && !hasReason(error, "unavailable")) report(error);
    }
  }
}

/** One file that is no key must not hold up the queue. */
function unlessUnreadable(error: unknown): null {
  if (hasReason(error, "invalid_content")) return null;
  throw error;
}
