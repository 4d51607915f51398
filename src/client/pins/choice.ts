// `Densys.trust`: the user accepts keys that do not follow from the pin.

import { equalBytes, toHex } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { keyFingerprint, readFingerprint } from "../../protocol/signing/fingerprint.js";
import { type Claim, type ClaimedFile, distrust } from "../claims/claim.js";
import type { History } from "../claims/history.js";
import { TrustError } from "../claims/trust-error.js";
import {
  advancePin,
  claimedRecovery,
  firstPin,
  hasOwnerKey,
  isSameRegistration,
  type Pin,
  pinnedFileOf,
} from "../state/pin.js";
import { follow } from "./follow.js";
import { recoveryKeySwapped } from "./recoveries.js";

/** What the name's owner has confirmed, by some other way than the server. */
export interface Confirmed {
  /** The signing key alone. */
  key?: Uint8Array;
  /** The signing key and the encryption key. */
  fingerprint?: string;
  /** null confirms that the name has none. */
  recoveryKey?: Uint8Array | null;
}

/**
 * The pin for a whole record that the user accepts. Confirming one of the signing, encryption and
 * recovery keys does not confirm the others, or a server could slip its own in beside a true one.
 */
export async function choose(
  history: History,
  claim: Claim,
  pin: Pin | undefined,
  confirmed: Confirmed,
): Promise<Pin> {
  checkIsAsConfirmed(claim, confirmed);
  const isOwnerConfirmed = !!(confirmed.key ?? confirmed.fingerprint);
  // The user takes a new owner at the server's word, and so whatever comes with that owner.
  const isFirstLook = !isOwnerConfirmed && !(pin && hasOwnerKey(pin, claim.owner));
  const followed = pin && (await follow(history, claim, pin).catch(ignoreUnverified));
  if (pin && !followed && !isFirstLook && !confirmed.fingerprint) checkEncryptionKey(claim, pin);

  const { recovery, ...chosen } = followed ?? advancePin(undefined, claim);
  if (confirmed.recoveryKey !== undefined) return { ...chosen, recovery: claimedRecovery(claim) };
  const isDoubted = isOwnerConfirmed && pin?.recovery?.firstLook;
  if (followed && recovery?.key && !(isOwnerConfirmed && recovery.firstLook)) return followed;
  if (!followed && pin?.recovery?.key && !isDoubted) {
    const isSameName = isSameRegistration(claim, pin) || hasOwnerKey(pin, claim.owner);
    if (isSameName) return { ...chosen, recovery: keptRecovery(claim, pin, pin.recovery.key) };
  }
  if (isFirstLook && !followed) return firstPin(claim);
  // Any other recovery key is pinned only if the accepted owner key signed it.
  const unproven = followed && !recovery?.key ? followed : chosen;
  return (await follow(history, claim, unproven).catch(ignoreUnverified)) ?? unproven;
}

function checkIsAsConfirmed(claim: Claim, { key, fingerprint, recoveryKey }: Confirmed): void {
  const { name, owner, files } = claim;
  const fault = (what: string, found: string, expected: string): string =>
    `${quote(name)} has the ${what} ${found}, not the expected ${expected}`;
  if (key && !equalBytes(key, owner.key)) {
    throw new TrustError(name, "key_swapped", fault("key", toHex(owner.key), toHex(key)));
  }
  if (fingerprint !== undefined) {
    const expected = readFingerprint(fingerprint);
    if (!expected) {
      const message = "a fingerprint is six groups of five letters and digits; give all of it";
      throw new DensysError("invalid_key", message);
    }
    const found = keyFingerprint(owner.scheme, (files.key as ClaimedFile).content);
    if (found !== expected)
      throw new TrustError(name, "key_swapped", fault("fingerprint", found, expected));
  }
  if (recoveryKey === undefined) return;
  const found = claimedRecovery(claim).key ?? "none";
  const expected = recoveryKey ? toHex(recoveryKey) : "none";
  if (found !== expected)
    throw new TrustError(name, "recovery_key_swapped", fault("recovery key", found, expected));
}

/** An unconfirmed encryption key needs a proof, newer than that of the pinned encryption key. */
function checkEncryptionKey(claim: Claim, pin: Pin): void {
  const pinned = pin.files.key;
  const { encryptionKey, proofRevision } = pinnedFileOf("key", claim.files.key ?? null, 0);
  if (encryptionKey === pinned?.encryptionKey) return;
  const isSameOwner = hasOwnerKey(pin, claim.owner);
  // With no encryption key, messages are sealed to the signing key, which the user has accepted.
  if (!encryptionKey && !isSameOwner) return;
  const since = isSameOwner && isSameRegistration(claim, pin) ? (pinned?.proofRevision ?? 0) : 0;
  if (proofRevision !== null && proofRevision > since) return;
  throw distrust(
    claim,
    "encryption_key_swapped",
    "has another encryption key, with no newer proof, so accepting it takes the fingerprint of both keys",
  );
}

function keptRecovery(claim: Claim, pin: Pin, pinnedKey: string): Pin["recovery"] {
  const claimed = claimedRecovery(claim);
  if (claimed.key === pinnedKey) return { ...pin.recovery, ...claimed };
  if (claimed.counter === 0 && isSameRegistration(claim, pin)) return pin.recovery;
  throw recoveryKeySwapped(claim, pinnedKey);
}

/** Also ignores a history that is too long to verify, so that `trust` still works. */
function ignoreUnverified(error: unknown): undefined {
  if (error instanceof DensysError && error.reason === "not_verified") return undefined;
  throw error;
}
