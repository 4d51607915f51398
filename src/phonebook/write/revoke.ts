import { ownerKeyOf } from "../../protocol/files.js";
import type { FoldedName } from "../../protocol/name.js";
import type { NameState } from "../../store/lookups.js";
import type { Context } from "../context.js";
import { useRevocations } from "../keyserver/find.js";
import { keepRevocations } from "../keyserver/indexer.js";
import { AllowanceSpent, emptyAt, MS_PER_CHANGE } from "../limits/allowance.js";
import type { Effect } from "./apply.js";

/**
 * For an unsigned upload that may not replace the pki file. Its revocations count all the same,
 * and if they are news the upload is accepted for their sake.
 */
export async function effectOfRevocations(
  context: Context,
  source: string,
  { name, pki: stored, key, locked }: NameState,
  content: Uint8Array,
): Promise<Effect | undefined> {
  const upload = { content, stored, ownerKey: ownerKeyOf(key) };
  const found = await context.verifier.findRevocations(source, upload);
  if (!found) return undefined;
  if (!stored) await chargeUnknownKey(context, name, found.fingerprint);
  await keepRevocations(context, found);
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
