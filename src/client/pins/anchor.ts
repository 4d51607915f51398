// An owner does not trust on first use: the first pin of their own name comes from their own keys.

import { equalBytes, toHex } from "../../protocol/base/bytes.js";
import { type PublicKey, samePublicKey } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { encryptionKeyOf } from "../../protocol/records/files.js";
import type { Claim, ClaimedFile } from "../claims/claim.js";
import type { Identity } from "../keys/identity.js";
import { advancePin, type Pin, pinnedFileOf } from "../state/pin.js";

export function checkIsOwner({ name, owner }: Claim, signer: PublicKey): void {
  if (!samePublicKey(owner, signer)) throw notOwner(name, owner.key);
}

export function notOwner(name: string, ownerKey: Uint8Array): DensysError {
  return new DensysError(
    "bad_signature",
    `the server says that ${quote(name)} needs the key ${toHex(ownerKey)}, whose secret is not here`,
  );
}

/** The `key` file that an identity stands for, if it knows the name's encryption key. */
export function keyFileOf(owner: Identity | PublicKey): Uint8Array | undefined {
  return "keyFile" in owner && owner.encryptionSecret ? owner.keyFile : undefined;
}

/**
 * An owner's first pin of a claim that has their signing key. The pin has the encryption key of
 * `ownKeyFile` and no recovery key, so the server needs the owner's signature to show others.
 */
export function anchorPin(claim: Claim, ownKeyFile: Uint8Array | undefined): Pin {
  const published = (claim.files.key as ClaimedFile).content;
  const offered = encryptionKeyOf(published);
  const isForeign =
    ownKeyFile && offered.length > 0 && !equalBytes(offered, encryptionKeyOf(ownKeyFile));
  const content = isForeign ? ownKeyFile : published;
  return {
    ...advancePin(undefined, claim),
    files: { key: pinnedFileOf("key", { content, proof: undefined }, 0) },
  };
}

/** Whether the pin has seen signatures that rule out a bare rotation, and so an undo. */
export function rulesOutUndo({ files, recovery }: Pin): boolean {
  return !!recovery?.key || Object.values(files).some((file) => file.proofRevision !== null);
}
