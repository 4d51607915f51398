// What follows from a pin by signatures alone. A pin moves to another owner key only through signed
// rotations and recoveries, to another encryption key only with a proof, and never backwards. The
// log plays no part in this folder.

import { toHex } from "../../protocol/base/bytes.js";
import { FILE_NAMES, type FileName } from "../../protocol/records/files.js";
import { type Claim, distrust } from "../claims/claim.js";
import type { History } from "../claims/history.js";
import {
  advancePin,
  counterSeen,
  firstPin,
  hasOwnerKey,
  isSameRegistration,
  type Pin,
  pinnedFileOf,
} from "../state/pin.js";
import { followRecovery } from "./recoveries.js";
import { followRotations } from "./rotations.js";

/** The pin that a claim leads to. Throws unless signatures explain every difference that needs one. */
export async function follow(history: History, claim: Claim, start: Pin | undefined): Promise<Pin> {
  if (!start) return firstPin(claim);
  if (!isSameRegistration(claim, start)) {
    throw distrust(claim, "reregistered", "has been provisioned again, perhaps by someone else");
  }
  const recovered = await followRecovery(history, claim, start);
  if (claim.revision < recovered.revision) {
    const fault = `went back from revision ${recovered.revision} to ${claim.revision}`;
    throw distrust(claim, "rollback", fault);
  }
  const pin = await followOwner(history, claim, recovered);
  for (const file of FILE_NAMES) checkFile(claim, file, pin);
  return advancePin(pin, claim);
}

async function followOwner(history: History, claim: Claim, start: Pin): Promise<Pin> {
  if (hasOwnerKey(start, claim.owner)) return start;
  const { pin, sawBare } = await followRotations(history, claim, start);
  if (hasOwnerKey(pin, claim.owner)) return pin;
  const change = `has the key ${toHex(claim.owner.key)} in place of the pinned ${start.key}`;
  throw sawBare
    ? distrust(claim, "bare_rotation", `${change}, through a bare rotation, which nothing proves`)
    : distrust(claim, "key_swapped", `${change}, and no signed rotation explains it`);
}

function checkFile(claim: Claim, file: FileName, pin: Pin): void {
  const [claimed, pinned] = [claim.files[file], pin.files[file]];
  if (claimed === undefined || !pinned) return;
  const seen = pinnedFileOf(file, claimed, claim.revision);
  if (seen.digest === pinned.digest && seen.proofRevision === pinned.proofRevision) return;
  // Whatever has changed since the file was last seen did so at a later revision.
  if ((seen.proofRevision ?? claim.revision) <= pinned.seenAt) {
    throw distrust(claim, "rollback", `has another ${file} file than before, but not a newer one`);
  }
  if (seen.proofRevision === null && seen.encryptionKey !== pinned.encryptionKey) {
    throw distrust(
      claim,
      "encryption_key_swapped",
      "has another encryption key than the one known here, without a proof",
    );
  }
}

/** Whether a newer answer may have moved the pin on from `asked` while this one was under way. */
export function isOvertaken(claim: Claim, pin: Pin, asked: Pin | undefined): boolean {
  const { revision, recovery, owner, files } = claim;
  if (
    !isSameRegistration(claim, pin) ||
    revision >= pin.revision ||
    recovery.counter > counterSeen(pin)
  )
    return false;
  const isSameOwner = hasOwnerKey(pin, owner);
  // What came in between may be a recovery, after which the old owner counts for nothing.
  if (asked?.files.key) return isSameOwner || recovery.counter === counterSeen(pin);
  // With no earlier pin to answer to, it may not bring keys of its own.
  if (!isSameOwner || !files.key || files.key.proof) return isSameOwner;
  const { encryptionKey } = pinnedFileOf("key", files.key, revision);
  return !encryptionKey || encryptionKey === pin.files.key?.encryptionKey;
}
