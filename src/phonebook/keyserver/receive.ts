import { DensysError, hasReason, isRefusal, type Refusal } from "../../protocol/base/errors.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { readCertificate } from "../../protocol/pki/format/certificate.js";
import { saysTheSame } from "../../protocol/pki/format/parts.js";
import { type SentKey, splitKeyring } from "../../protocol/pki/keyring.js";
import type { Context } from "../core/context.js";
import { AllowanceSpent } from "../limits/storage.js";
import { useRevocations } from "./find.js";
import { keepRevocations, keyBlocked } from "./indexer.js";

/** Strangers decide how many names hold a key. The most outdated copies go first. */
const MAX_NAMES_UPDATED = 16;

/** What came of one key. It holds no names, since nothing may list them. */
export interface Receipt {
  id: string;
  outcome: string | Refusal;
}

/** The operations that an upload is made of, each behind its limits. */
interface Limited {
  search<T>(work: () => Promise<T>): Promise<T>;
  write(name: FoldedName, content: Uint8Array): Promise<unknown>;
}

export async function receivePgpKeys(
  context: Context,
  source: string,
  keyring: Uint8Array,
  limited: Limited,
): Promise<Receipt[]> {
  const receipts: Receipt[] = [];
  for (const key of splitKeyring(keyring)) {
    const outcome = await receive(context, source, key, limited).catch((error) => {
      // The next key in the upload may be paid for in advance.
      if (error instanceof AllowanceSpent) return error;
      throw error;
    });
    receipts.push({ id: key.id, outcome });
  }
  return receipts;
}

async function receive(
  context: Context,
  source: string,
  { id, content }: SentKey,
  { search, write }: Limited,
): Promise<string | Refusal> {
  const { holders, stored } = await search(async () => {
    const holders = await context.store.pgpSearches.holders(id, context.now(), MAX_NAMES_UPDATED);
    return { holders, stored: holders[0]?.pki ?? (await useRevocations(context, id, false)) };
  });
  if (!stored) return notHeld();
  // First, so that a revocation gets through whatever becomes of the names.
  const found = await context.verifier.findRevocations(source, { content, stored });
  const isKept = found && (await keepRevocations(context, found, { source }));
  if (!isKept && (await context.store.pgpTakedown.isBlocked(readCertificate(stored).fingerprint)))
    return keyBlocked();

  const refusals: Refusal[] = [];
  for (const { name, pki } of holders) {
    await write(name, content).catch((error) => {
      const stopsAll =
        hasReason(error, "rate_limited", "unavailable") && !(error instanceof AllowanceSpent);
      if (!isRefusal(error) || stopsAll) throw error;
      // Programs write one key in different bytes, and sending it again is no mistake.
      if (hasReason(error, "pki_not_newer") && pki && saysTheSame(pki, content)) return;
      refusals.push(hasReason(error, "name_not_found") ? notHeld() : error);
    });
  }
  const accepted = holders.length - refusals.length;
  if (accepted > 0) return `accepted for ${accepted} of ${holders.length} names tried`;
  if (found && (found.isNews || holders.length === 0)) return "the keyserver serves the revocation";
  return refusals[0] ?? notHeld();
}

function notHeld(): Refusal {
  return new DensysError(
    "name_not_found",
    "no name holds this key; provision a name with its Ed25519 primary key (on the page /prov, or with densys provision), then POST the key to /<name>/pki",
  );
}
