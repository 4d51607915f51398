import { equalBytes } from "../../protocol/bytes.js";
import { checkOwnerKey, type PublicKey } from "../../protocol/eddsa.js";
import { DensysError } from "../../protocol/errors.js";
import type { SignedRecoveryAction } from "../../protocol/recovery-change.js";
import {
  authorityOver,
  encodeRecoveryStatement,
  newKeyOf,
} from "../../protocol/recovery-statement.js";
import type { Entry } from "../../store/schema.js";
import type { Context } from "../context.js";
import { badSignature, checkIsNext, checkSignatureLength, ownerOf } from "../write/authorize.js";

export interface RecoveryRequest extends SignedRecoveryAction {
  registrationId: Uint8Array;
}

/** Checks all of a request that a name's state decides, and says whose signature it needs. */
export function authorityFor(entry: Entry, request: RecoveryRequest): PublicKey {
  const { operation, registrationId, counter } = request;
  checkIsNext(entry, registrationId, "recovery counter", counter, entry.recoveryCounter);
  const { recoveryKey } = entry;
  const owner = ownerOf(entry);
  const authority = authorityOver(request, { owner, recoveryKey });
  if (!authority && operation === "set") {
    throw new DensysError(
      "recovery_key_set",
      "the name has a recovery key already; only that key can replace or remove itself",
    );
  }
  if (!authority) {
    throw new DensysError(
      "no_recovery_key",
      "the name has no recovery key; its owner key can set one",
    );
  }
  const newKey = newKeyOf(request)?.key;
  if (newKey && [owner.key, recoveryKey].some((held) => held && equalBytes(held, newKey))) {
    throw new DensysError(
      "invalid_key",
      "the new key is the name's owner key or its recovery key; use another",
    );
  }
  return authority;
}

export async function checkSignatures(
  { verifier }: Context,
  source: string,
  { name }: Entry,
  request: RecoveryRequest,
  authority: PublicKey,
): Promise<void> {
  const { registrationId, operation, signature, newKeySignature } = request;
  const statement = encodeRecoveryStatement({ name, registrationId }, request);
  checkSignatureLength(signature);
  if (!(await verifier.verify(source, authority, statement, signature))) {
    throw badSignature(authority, "statement", operation === "set" ? "owner" : "recovery");
  }
  const newKey = newKeyOf(request);
  if (!newKey) return;
  checkOwnerKey(newKey.key);
  checkSignatureLength(newKeySignature);
  if (!(await verifier.verify(source, newKey, statement, newKeySignature))) {
    throw badSignature(newKey, "statement", "new");
  }
}
