// The values that servers and clients must agree on in messages: chiefly the schema's enums, which
// both translate to and from the code's words through these tables.

import { Reason as WireReason } from "../../../gen/densys/v1/error_pb.js";
import {
  File,
  KeyChange_Kind,
  Operation,
  Scheme as WireScheme,
} from "../../../gen/densys/v1/record_pb.js";
import type { Scheme } from "../base/eddsa.js";
import { REASONS, type Reason } from "../base/errors.js";
import type { KeyChange, RecoveryOperation } from "./changes.js";
import type { FileName, Proof } from "./files.js";

export const WIRE_FILES: Record<FileName, File> = { key: File.KEY, pki: File.PKI, gua: File.GUA };

export const WIRE_SCHEMES: Record<Scheme, WireScheme> = {
  ed25519: WireScheme.ED25519,
  "eddsa-blake2b": WireScheme.EDDSA_BLAKE2B,
};

export const WIRE_PROOF_OPERATIONS: Record<Proof["operation"], Operation> = {
  put: Operation.PUT,
  rotate: Operation.ROTATE,
};

export const WIRE_KEY_CHANGES: Record<KeyChange["kind"], KeyChange_Kind> = {
  bound: KeyChange_Kind.BOUND_ROTATION,
  bare: KeyChange_Kind.BARE_ROTATION,
  undo: KeyChange_Kind.UNDO,
};

export const WIRE_RECOVERY_OPERATIONS: Record<RecoveryOperation, Operation> = {
  set: Operation.SET_RECOVERY_KEY,
  replace: Operation.REPLACE_RECOVERY_KEY,
  remove: Operation.REMOVE_RECOVERY_KEY,
  recover: Operation.RECOVER,
};

export const WIRE_REASONS = Object.fromEntries(
  Object.keys(REASONS).map((reason) => [
    reason,
    WireReason[reason.toUpperCase() as Uppercase<Reason>],
  ]),
) as Record<Reason, WireReason>;

/** The word for an enum value, or undefined for one that is unspecified or unknown. */
export function fromWire<Word extends string>(
  table: Record<Word, number>,
  value: number,
): Word | undefined {
  for (const word in table) if (table[word] === value) return word;
  return undefined;
}

/** The provisioning page has Turnstile write this into its tokens, which tells them from other forms' tokens. */
export const CAPTCHA_ACTION = "provision";
