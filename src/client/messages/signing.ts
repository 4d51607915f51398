import { concatBytes, toBytes } from "../../protocol/base/bytes.js";
import { createSignature, type PublicKey, verifySignature } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import { SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import { looksLikeStatement } from "../../protocol/signing/statement.js";
import type { Resolved } from "../claims/claim.js";
import type { Identity } from "../keys/identity.js";

/** `signature ‖ message`, as PyNaCl's `SigningKey.sign` gives it. */
export function sign(signer: Identity, message: string | Uint8Array): Uint8Array {
  return concatBytes(signDetached(signer, message), toBytes(message));
}

/** The 64-byte signature alone. */
export function signDetached(signer: Identity, message: string | Uint8Array): Uint8Array {
  const bytes = toBytes(message);
  if (looksLikeStatement(bytes)) {
    throw new DensysError(
      "invalid_content",
      "this message is a densys change request, and signing it would authorize that change; do not sign it",
    );
  }
  return createSignature(signer.publicKey.scheme, signer.seed, bytes);
}

/** Returns the message of `signature ‖ message`, or throws. */
export function verify(signer: Resolved | PublicKey, signed: Uint8Array): Uint8Array {
  const message = signed.subarray(SIGNATURE_BYTES);
  return verifyDetached(signer, message, signed.subarray(0, SIGNATURE_BYTES));
}

/** Returns the message, or throws: a boolean result would be too easy to ignore. */
export function verifyDetached(
  signer: Resolved | PublicKey,
  message: string | Uint8Array,
  signature: Uint8Array,
): Uint8Array {
  const bytes = toBytes(message);
  if (verifySignature("owner" in signer ? signer.owner : signer, bytes, signature)) return bytes;
  throw new DensysError(
    "not_verified",
    "the signature does not match: the message was changed, or another key signed it",
  );
}
