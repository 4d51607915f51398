// The entries of a name's two public histories: changes of its owner key, and recovery actions.

import type { Scheme } from "../base/eddsa.js";

/** One entry of a name's public key history. */
export interface KeyChange {
  /** A rotation that both keys signed, one under a bare signature, or the undoing of the latter. */
  kind: "bound" | "bare" | "undo";
  revision: number;
  time: Date;
  previousKey: Uint8Array;
  previousScheme: Scheme;
  /** The new owner key; for a bound rotation, the whole key file that the statement covers. */
  key: Uint8Array;
  scheme: Scheme;
  previousKeySignature: Uint8Array | null;
  keySignature: Uint8Array | null;
}

/** Setting, replacing and removing the recovery key, and taking the name back with it. */
export const RECOVERY_OPERATIONS = ["set", "replace", "remove", "recover"] as const;
export type RecoveryOperation = (typeof RECOVERY_OPERATIONS)[number];

export const RECOVERY_SCHEME: Scheme = "ed25519";

/** What a recovery statement asks for. */
export interface RecoveryAction {
  operation: RecoveryOperation;
  /** The new recovery key, or for "recover" the whole new key file. Empty for "remove". */
  content: Uint8Array;
  /** Of the key that `content` starts with: `RECOVERY_SCHEME`, except in a recovery. */
  scheme: Scheme;
}

export interface SignedRecoveryAction extends RecoveryAction {
  /** The recovery counter that the change makes. */
  counter: number;
  /** By the recovery key, or for "set" by the owner key. */
  signature: Uint8Array;
  /** By the key that `content` starts with. Empty for "remove". */
  newKeySignature: Uint8Array;
}

/** One entry of a name's public recovery history. What it adds to the action is unsigned. */
export interface RecoveryChange extends SignedRecoveryAction {
  revision: number;
  time: Date;
  // The name's keys when the change arrived.
  ownerKey: Uint8Array;
  ownerScheme: Scheme;
  recoveryKey: Uint8Array | null;
}
