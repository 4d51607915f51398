import { ED25519_TORSION_SUBGROUP, ed25519 } from "@noble/curves/ed25519.js";
import { bytesToNumberLE } from "@noble/curves/utils.js";
import { fromHex } from "../../protocol/bytes.js";
import { type PublicKey, verifySignature } from "../../protocol/eddsa.js";
import { KEY_BYTES } from "../../protocol/limits.js";

const SMALL_ORDER = new Set(ED25519_TORSION_SUBGROUP.map((point) => yOf(fromHex(point))));

/**
 * `verifySignature` for long histories. The platform's Ed25519 is many times quicker than ours, but
 * takes weak points that libsodium refuses, and some platforms lack it.
 */
export async function verifyQuickly(
  signer: PublicKey,
  message: Uint8Array,
  signature: Uint8Array,
): Promise<boolean> {
  if (signer.scheme !== "ed25519") return verifySignature(signer, message, signature);
  if (isWeak(signer.key) || isWeak(signature.subarray(0, KEY_BYTES))) return false;
  try {
    const key = await crypto.subtle.importKey("raw", signer.key.slice(), "Ed25519", false, [
      "verify",
    ]);
    return await crypto.subtle.verify("Ed25519", key, signature.slice(), message.slice());
  } catch {
    return verifySignature(signer, message, signature);
  }
}

function isWeak(point: Uint8Array): boolean {
  const y = yOf(point);
  return y >= ed25519.Point.Fp.ORDER || SMALL_ORDER.has(y);
}

function yOf(point: Uint8Array): bigint {
  return BigInt.asUintN(255, bytesToNumberLE(point));
}
