import type {
  KeyChange as WireKeyChange,
  RecoveryChange as WireRecoveryChange,
} from "../../../gen/densys/v1/record_pb.js";
import type { KeyChange } from "../../protocol/key-change.js";
import { KEY_BYTES, MAX_FILE_BYTES } from "../../protocol/limits.js";
import type { FoldedName } from "../../protocol/name.js";
import { RECOVERY_SCHEME, type RecoveryChange } from "../../protocol/recovery-change.js";
import {
  fromWire,
  WIRE_KEY_CHANGES,
  WIRE_RECOVERY_OPERATIONS,
  WIRE_SCHEMES,
} from "../../protocol/wire.js";
import { dateOf, malformed, revisionOf } from "../record.js";

// A history's entries, from the schema's messages. This checks their shape and no signature.

export function keyChangeOf(name: FoldedName, change: WireKeyChange): KeyChange {
  const kind = fromWire(WIRE_KEY_CHANGES, change.kind);
  const previousScheme = fromWire(WIRE_SCHEMES, change.previousScheme);
  const scheme = fromWire(WIRE_SCHEMES, change.scheme);
  const { key, previousKey } = change;
  if (
    !kind ||
    !previousScheme ||
    !scheme ||
    previousKey.length !== KEY_BYTES ||
    key.length < KEY_BYTES ||
    key.length > MAX_FILE_BYTES
  ) {
    throw malformed(name, "has a malformed key history");
  }
  return {
    kind,
    revision: revisionOf(name, change.revision),
    time: dateOf(change.time),
    previousKey,
    previousScheme,
    key,
    scheme,
    previousKeySignature: change.previousKeySignature,
    keySignature: change.keySignature,
  };
}

export function recoveryChangeOf(name: FoldedName, change: WireRecoveryChange): RecoveryChange {
  const operation = fromWire(WIRE_RECOVERY_OPERATIONS, change.operation);
  const ownerScheme = fromWire(WIRE_SCHEMES, change.ownerScheme);
  const scheme = operation === "recover" ? fromWire(WIRE_SCHEMES, change.scheme) : RECOVERY_SCHEME;
  const { content, ownerKey, recoveryKey, signature, newKeySignature } = change;
  if (
    !operation ||
    !ownerScheme ||
    !scheme ||
    ownerKey.length !== KEY_BYTES ||
    (operation !== "remove" && content.length < KEY_BYTES)
  ) {
    throw malformed(name, "has a malformed recovery history");
  }
  return {
    operation,
    counter: revisionOf(name, change.counter),
    revision: revisionOf(name, change.revision),
    time: dateOf(change.time),
    ownerKey,
    ownerScheme,
    recoveryKey: recoveryKey.length > 0 ? recoveryKey : null,
    content,
    scheme,
    signature,
    newKeySignature,
  };
}
