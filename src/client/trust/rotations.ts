import { NO_BYTES } from "../../protocol/bytes.js";
import type { PublicKey } from "../../protocol/eddsa.js";
import { ownerKeyOf } from "../../protocol/files.js";
import type { KeyChange } from "../../protocol/key-change.js";
import { type Change, encodeStatement } from "../../protocol/statement.js";
import type { Claim } from "../record.js";
import type { Changes } from "./changes.js";
import { advancePin, holdsKey, type Pin } from "./pins.js";
import { verifyQuickly } from "./quick-verify.js";

export function keysOf(change: KeyChange): { from: PublicKey; to: PublicKey } {
  // Copies, so that a key does not keep its whole page of history in memory.
  return {
    from: { scheme: change.previousScheme, key: Uint8Array.from(change.previousKey) },
    to: { scheme: change.scheme, key: Uint8Array.from(ownerKeyOf(change.key)) },
  };
}

/** Whether both keys signed a rotation, or the restored key an undo. */
export async function isSigned(claim: Claim, change: KeyChange): Promise<boolean> {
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
  changes: Changes,
  claim: Claim,
  start: Pin,
  upTo = claim.revision,
): Promise<{ pin: Pin; sawBare: boolean }> {
  let [pin, sawBare] = [start, false];
  for await (const change of changes.ofOwnerKey(start.revision, upTo)) {
    const { from, to } = keysOf(change);
    sawBare ||= change.kind !== "bound";
    if (change.kind !== "bound" || !holdsKey(pin, from)) continue;
    if (!(await isSigned(claim, change))) break;
    const { revision, key: content, keySignature } = change;
    const proof = { operation: "rotate", revision, signature: keySignature ?? NO_BYTES } as const;
    pin = advancePin(pin, { ...claim, revision, owner: to, files: { key: { content, proof } } });
  }
  return { pin, sawBare };
}
