import { isOwnerKey, verifySignature } from "../../protocol/eddsa.js";
import { FILE_NAMES, type FileName } from "../../protocol/files.js";
import { parseGua } from "../../protocol/gua.js";
import { type Change, encodeStatement } from "../../protocol/statement.js";
import { type Claim, type ClaimedFile, malformed } from "../record.js";

/** Throws unless the claim agrees with itself. That takes no pin, and no choice overrides it. */
export function checkProofs(claim: Claim): void {
  const { name, owner, files } = claim;
  if (!isOwnerKey(owner.key)) throw malformed(name, "has an invalid owner key");
  for (const file of FILE_NAMES) {
    if (files[file] && !hasTrueProofOrNone(claim, file, files[file])) {
      throw malformed(
        name,
        `has a false proof for ${file}: the file is altered, or another name's`,
      );
    }
  }
  try {
    if (files.gua) parseGua(files.gua.content);
  } catch {
    throw malformed(name, "has a gua file without an address");
  }
}

function hasTrueProofOrNone(
  claim: Claim,
  file: FileName,
  { content, proof }: ClaimedFile,
): boolean {
  if (!proof) return true;
  const { operation, revision, signature } = proof;
  if (revision > claim.revision || (operation === "rotate" && file !== "key")) return false;
  const change: Change =
    operation === "put"
      ? { operation, file, content }
      : { operation, scheme: claim.owner.scheme, content };
  return verifySignature(claim.owner, encodeStatement({ ...claim, revision }, change), signature);
}
