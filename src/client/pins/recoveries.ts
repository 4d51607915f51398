import { fromHex, toHex } from "../../protocol/base/bytes.js";
import type { PublicKey } from "../../protocol/base/eddsa.js";
import type { RecoveryChange } from "../../protocol/records/changes.js";
import {
  newKeyOf,
  recoveryKeyAfter,
  verifyRecoveryChange,
} from "../../protocol/signing/recovery-statement.js";
import { type Claim, distrust, malformed } from "../claims/claim.js";
import type { History } from "../claims/history.js";
import type { TrustError } from "../claims/trust-error.js";
import { advancePin, claimedRecovery, counterSeen, hasOwnerKey, type Pin } from "../state/pin.js";
import { followRotations } from "./rotations.js";

/**
 * The pin after the changes that its recovery key has signed. While it has no recovery key, its
 * owner key may set the first one.
 */
export async function followRecovery(history: History, claim: Claim, start: Pin): Promise<Pin> {
  const { key, counter } = claimedRecovery(claim);
  // A 0.1 server knows nothing of recovery. The pinned recovery key then stays.
  if (counter === 0) return start;
  const pinnedCounter = start.recovery?.counter ?? 0;
  if (counter < pinnedCounter) {
    const fault = `went back from recovery counter ${pinnedCounter} to ${counter}`;
    throw distrust(claim, "rollback", fault);
  }
  let pin = start;
  if (counter !== counterSeen(start)) {
    for await (const change of history.ofRecovery(pinnedCounter)) {
      pin = await afterChange(history, claim, pin, change);
    }
  }
  const reached = pin.recovery ?? { key: null, counter: 0 };
  if (reached.key === key && reached.counter === counter) return pin;
  if (reached.key) throw recoveryKeySwapped(claim, reached.key);
  // An owner key from before the pin may have set it, but such a key may since have been stolen.
  // So this is no error, and the recovery key is not pinned.
  return { ...pin, recovery: { ...reached, unprovenCounter: counter } };
}

export function recoveryKeySwapped(claim: Claim, pinned: string): TrustError {
  const { key } = claimedRecovery(claim);
  const fault =
    key === pinned
      ? "has a recovery history that its pinned recovery key did not sign"
      : `has ${key ? `the recovery key ${key}` : "no recovery key"} in place of the pinned ${pinned}, which did not sign that`;
  return distrust(claim, "recovery_key_swapped", fault);
}

async function afterChange(
  history: History,
  claim: Claim,
  before: Pin,
  change: RecoveryChange,
): Promise<Pin> {
  let pin = before;
  const pinnedKey = pin.recovery?.key;
  if (!pinnedKey) {
    // Only the pinned owner key, or a successor, can bring in a recovery key.
    if (change.operation !== "set") return pin;
    const setter = { scheme: change.ownerScheme, key: change.ownerKey };
    if (!hasOwnerKey(pin, setter)) {
      const upTo = Math.min(change.revision, claim.revision);
      ({ pin } = await followRotations(history, claim, pin, upTo));
    }
    if (!hasOwnerKey(pin, setter)) return pin;
  }
  const recoveryKey = pinnedKey ? fromHex(pinnedKey) : null;
  const owner = { scheme: pin.scheme, key: fromHex(pin.key) };
  if (!verifyRecoveryChange(claim, change, { owner, recoveryKey })) {
    if (pinnedKey) throw recoveryKeySwapped(claim, pinnedKey);
    throw malformed(claim.name, "has a recovery key with false signatures");
  }
  const key = recoveryKeyAfter(change, recoveryKey);
  const recovery = {
    key: key && toHex(key),
    counter: change.counter,
    ...(key && pin.recovery?.firstLook && { firstLook: true as const }),
  };
  return {
    ...(change.operation === "recover" ? recovered(claim, change) : pin),
    log: pin.log,
    recovery,
  };
}

/** A recovery outranks any revision, so nothing that was pinned of the old owner stays. */
function recovered(claim: Claim, change: RecoveryChange): Pin {
  return advancePin(undefined, {
    ...claim,
    revision: change.revision,
    owner: newKeyOf(change) as PublicKey,
    files: { key: { content: change.content, proof: undefined } },
  });
}
