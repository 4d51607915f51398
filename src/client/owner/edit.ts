import { equalBytes, toBytes } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import type { FileName } from "../../protocol/records/files.js";
import { type Claim, type ResolvedFile, resolvedFile } from "../claims/claim.js";
import type { Identity } from "../keys/identity.js";

export type Edit = (stored: ResolvedFile | undefined) => string | Uint8Array;

/**
 * What `edit` makes of a checked claim's file. Content without a proof may be the server's own, and
 * the owner is about to sign it. So an edit that reads such content must also read `verified`.
 */
export function edited(claim: Claim, file: FileName, edit: Edit, owner: Identity): Uint8Array {
  const claimed = claim.files[file];
  const stored = claimed ? resolvedFile(claimed) : undefined;
  if (!stored || isFromOwner(stored, owner)) return toBytes(edit(stored));
  const read = new Set<string | symbol>();
  const watched = new Proxy(stored, {
    get(target, field) {
      read.add(field);
      return Reflect.get(target, field);
    },
  });
  const content = toBytes(edit(watched));
  if (read.has("verified") || !read.has("content")) return content;
  throw new DensysError(
    "not_verified",
    `${file} of ${quote(claim.name)} has no proof, and this edit would sign the server's word unseen; have it look at "verified", or use put`,
  );
}

function isFromOwner(stored: ResolvedFile, { keyFile, publicKey }: Identity): boolean {
  const { verified, signedEarlier, content } = stored;
  return (
    verified ||
    !!signedEarlier ||
    equalBytes(content, keyFile) ||
    equalBytes(content, publicKey.key)
  );
}
