import { ED25519_TORSION_SUBGROUP, ed25519 } from "@noble/curves/ed25519.js";
import { bytesToNumberLE } from "@noble/curves/utils.js";
import { fromHex, NO_BYTES } from "../../protocol/base/bytes.js";
import { type PublicKey, verifySignature } from "../../protocol/base/eddsa.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import type { KeyChange } from "../../protocol/records/changes.js";
import { ownerKeyOf } from "../../protocol/records/files.js";
import { type Change, encodeStatement } from "../../protocol/signing/statement.js";
import type { Claim } from "../claims/claim.js";
import type { History } from "../claims/history.js";
import { advancePin, hasOwnerKey, type Pin } from "../state/pin.js";

export function keysOf(change: KeyChange): { from: PublicKey; to: PublicKey } {
  // Copies, so that a key does not keep its whole page of history in memory.
  return {
    from: { scheme: change.previousScheme, key: Uint8Array.from(change.previousKey) },
    to: { scheme: change.scheme, key: Uint8Array.from(ownerKeyOf(change.key)) },
  };
}

/** Whether both keys signed a rotation, or the restored key an undo. */
export async function hasRequiredSignatures(claim: Claim, change: KeyChange): Promise<boolean> {
  const { kind, revision, scheme, key } = change;
  if (kind === "bare") return false;
  const signed: Change =
    kind === "bound"
      ? { operation: "rotate", scheme, content: key }
      : { operation: "undo", previousKey: key };
  const statement = encodeStatement({ ...claim, revision }, signed);
  const { from, to } = keysOf(change);
  const verdicts = await Promise.all([
    verifyQuickly(to, statement, change.keySignature ?? NO_BYTES),
    kind === "undo" || verifyQuickly(from, statement, change.previousKeySignature ?? NO_BYTES),
  ]);
  return verdicts.every(Boolean);
}

/**
 * The pin after the signed rotations that lead on from it, and whether a bare one was passed over.
 * Each also pins the key file that it signed, so the old encryption key cannot stay.
 */
export async function followRotations(
  history: History,
  claim: Claim,
  start: Pin,
  upTo = claim.revision,
): Promise<{ pin: Pin; sawBare: boolean }> {
  let [pin, sawBare] = [start, false];
  for await (const change of history.ofOwnerKey(start.revision, upTo)) {
    const { from, to } = keysOf(change);
    sawBare ||= change.kind !== "bound";
    if (change.kind !== "bound" || !hasOwnerKey(pin, from)) continue;
    if (!(await hasRequiredSignatures(claim, change))) break;
    const { revision, key: content, keySignature } = change;
    const proof = { operation: "rotate", revision, signature: keySignature ?? NO_BYTES } as const;
    pin = advancePin(pin, { ...claim, revision, owner: to, files: { key: { content, proof } } });
  }
  return { pin, sawBare };
}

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
