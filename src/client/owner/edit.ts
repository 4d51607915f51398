import { equalBytes, NO_BYTES, toBytes } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import type { FileName } from "../../protocol/records/files.js";
import { type Claim, type ResolvedFile, resolvedFile } from "../claims/claim.js";
import type { Identity } from "../keys/identity.js";
import { ownPartOfEdit } from "../state/written.js";

/** Gives the new file. With `added`, a file of the same kind, it says which text is its own. */
export type Edit = (
  stored: ResolvedFile | undefined,
) => string | Uint8Array | { content: Uint8Array; added: Uint8Array };

/**
 * What `edit` makes of a checked claim's file, and this client's own part of that. Content without
 * a proof may be the server's, or come from a thief of an earlier key, and the owner is about to
 * sign it. So unless it was `written` here, an edit that reads it must also read `verified`.
 */
export function edited(
  claim: Claim,
  file: FileName,
  edit: Edit,
  { keyFile, publicKey }: Identity,
  written: Uint8Array,
): { content: Uint8Array; own: Uint8Array } {
  const claimed = claim.files[file];
  const stored = claimed ? resolvedFile(claimed) : undefined;
  const isFromOwner =
    !stored ||
    stored.verified ||
    [written, keyFile, publicKey.key].some((own) => equalBytes(stored.content, own));
  // Edits written for 0.2 take this as leave to keep the content.
  if (!isFromOwner) delete stored.signedEarlier;
  const read = new Set<string | symbol>();
  const watched = (target: ResolvedFile): ResolvedFile =>
    new Proxy(target, {
      get(_, field) {
        read.add(field);
        return Reflect.get(target, field);
      },
    });
  const made = edit(isFromOwner ? stored : watched(stored));
  if (read.has("content") && !read.has("verified")) {
    throw new DensysError(
      "not_verified",
      `${file} of ${quote(claim.name)} has no proof and was not written here, and this edit would sign it unseen; have it look at "verified", or use put`,
    );
  }
  const isPlain = typeof made === "string" || !("added" in made);
  const content = toBytes(isPlain ? made : made.content);
  const added = isPlain ? undefined : made.added;
  return {
    content,
    own: ownPartOfEdit(file, written, stored?.content ?? NO_BYTES, content, added),
  };
}
