import { concatBytes } from "../base/bytes.js";
import { isOwnerKey, type PublicKey, verifySignature } from "../base/eddsa.js";
import { DensysError } from "../base/errors.js";
import { KEY_BYTES } from "../base/limits.js";
import type { FoldedName } from "../names/name.js";
import {
  RECOVERY_SCHEME,
  type RecoveryAction,
  type SignedRecoveryAction,
} from "../records/changes.js";
import { checkSize, ownerKeyOf } from "../records/files.js";
import { WIRE_FILES, WIRE_RECOVERY_OPERATIONS, WIRE_SCHEMES } from "../records/wire.js";
import { type Fields, layOut } from "./statement.js";

interface Registration {
  name: FoldedName;
  registrationId: Uint8Array;
}

/** The keys that a name has before a change. */
interface Keyholders {
  owner: PublicKey;
  recoveryKey: Uint8Array | null;
}

/** The bytes that both signatures of a recovery change cover, as docs/statements.md lays them out. */
export function encodeRecoveryStatement(
  registration: Registration,
  action: RecoveryAction & { counter: number },
): Uint8Array {
  return layOut(registration, "recovery counter", action.counter, fieldsOf(action));
}

/** The key that must sign the action, or undefined if the name's state does not allow it. */
export function authorityOver(
  { operation }: RecoveryAction,
  { owner, recoveryKey }: Keyholders,
): PublicKey | undefined {
  if (operation === "set") return recoveryKey ? undefined : owner;
  return recoveryKey ? { scheme: RECOVERY_SCHEME, key: recoveryKey } : undefined;
}

/** The key that the action brings in, which signs too. */
export function newKeyOf({ operation, scheme, content }: RecoveryAction): PublicKey | undefined {
  if (operation === "remove") return undefined;
  return { scheme: operation === "recover" ? scheme : RECOVERY_SCHEME, key: ownerKeyOf(content) };
}

export function recoveryKeyAfter(
  { operation, content }: RecoveryAction,
  before: Uint8Array | null,
): Uint8Array | null {
  if (operation === "recover") return before;
  return operation === "remove" ? null : content;
}

/** Whether a name with these keys allows the change. The caller checks that the counter is new. */
export function verifyRecoveryChange(
  registration: Registration,
  change: SignedRecoveryAction,
  before: Keyholders,
): boolean {
  let statement: Uint8Array;
  try {
    statement = encodeRecoveryStatement(registration, change);
  } catch {
    return false;
  }
  const authority = authorityOver(change, before);
  if (!authority || !verifySignature(authority, statement, change.signature)) return false;
  const newKey = newKeyOf(change);
  if (!newKey) return true;
  return isOwnerKey(newKey.key) && verifySignature(newKey, statement, change.newKeySignature);
}

function fieldsOf({ operation, scheme, content }: RecoveryAction): Fields {
  const code = WIRE_RECOVERY_OPERATIONS[operation];
  if (operation === "recover") {
    checkSize(content, "key");
    return [code, WIRE_FILES.key, concatBytes(Uint8Array.of(WIRE_SCHEMES[scheme]), content)];
  }
  const length = operation === "remove" ? 0 : KEY_BYTES;
  if (content.length === length) return [code, 0, content];
  throw new DensysError(
    "invalid_key",
    `the recovery key is ${content.length} bytes; send ${length}`,
  );
}
