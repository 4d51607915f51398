import { ownerKeyOf } from "../../protocol/files.js";
import type { Entry } from "../../store/schema.js";
import type { Context } from "../context.js";
import { keepRevocations } from "../keyserver/indexer.js";
import type { Effect } from "./apply.js";

/**
 * For an unsigned upload that may not replace the pki file. Its revocations count all the same,
 * and if they are news the upload is accepted for their sake.
 */
export async function effectOfRevocations(
  context: Context,
  source: string,
  { pki: stored, key, locked }: Entry,
  content: Uint8Array,
): Promise<Effect | undefined> {
  const upload = { content, stored, ownerKey: ownerKeyOf(key) };
  const found = await context.verifier.findRevocations(source, upload);
  if (!found) return undefined;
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
