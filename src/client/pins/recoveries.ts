import { fromHex, toHex } from "../../protocol/base/bytes.js";
import type { PublicKey } from "../../protocol/base/eddsa.js";
import type { RecoveryChange } from "../../protocol/records/changes.js";
import {
  newKeyOf,
  recoveryKeyAfter,
  verifyRecoveryChange,
} from "../../protocol/signing/recovery-statement.js";
import { type Claim, distrust, malformed } from "../claims/claim.js";
import type { Changes } from "../claims/history.js";
import type { TrustError } from "../claims/trust-error.js";
import { advancePin, claimedRecovery, counterSeen, holdsKey, type Pin } from "../state/pin.js";
import { followRotations } from "./rotations.js";

/** The pin after whatever its recovery key has signed, or its owner key while it had none. */
export async function followRecovery(changes: Changes, claim: Claim, start: Pin): Promise<Pin> {
  const { key, counter } = claimedRecovery(claim);
  // A server that predates recovery says nothing of it, and the pinned key then stays.
  if (counter === 0) return start;
  const pinnedCounter = start.recovery?.counter ?? 0;
  if (counter < pinnedCounter) {
    const fault = `went back from recovery counter ${pinnedCounter} to ${counter}`;
    throw distrust(claim, "rollback", fault);
  }
  let pin = start;
  if (counter !== counterSeen(start)) {
    for await (const change of changes.ofRecovery(pinnedCounter)) {
      pin = await afterChange(changes, claim, pin, change);
    }
  }
  const reached = pin.recovery ?? { key: null, counter: 0 };
  if (reached.key === key && reached.counter === counter) return pin;
  if (reached.key) throw recoveryKeySwapped(claim, reached.key);
  // It may be honest: a key that an earlier owner set cannot be told from one that they made up.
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
  changes: Changes,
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
    if (!holdsKey(pin, setter)) {
      const upTo = Math.min(change.revision, claim.revision);
      ({ pin } = await followRotations(changes, claim, pin, upTo));
    }
    if (!holdsKey(pin, setter)) return pin;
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
  return { ...(change.operation === "recover" ? recovered(claim, change) : pin), recovery };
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
