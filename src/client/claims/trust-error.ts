import { Code, ConnectError } from "@connectrpc/connect";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";

export type TrustProblem =
  /** The owner key is not the pinned one, and no signed rotation leads to it. */
  | "key_swapped"
  /** As above, and the server says that a bare rotation, or its undoing, is the cause. */
  | "bare_rotation"
  /** The encryption key changed without a proof. */
  | "encryption_key_swapped"
  /** The pinned recovery key was replaced or removed, and did not sign that. */
  | "recovery_key_swapped"
  /** The answer is older than one seen before, or contradicts it. */
  | "rollback"
  /** The name was deleted or expired, and then provisioned again, perhaps by someone else. */
  | "reregistered"
  /** The answer is about another name. */
  | "wrong_name"
  /** A proof is false or the answer is malformed. No honest server sends either. */
  | "forged"
  /** The log has other keys, or another `pki` file, than the answer. */
  | "contradicts_log"
  /** The log has a name or a `pki` file that the server denies. */
  | "withheld"
  /** The answer is in no recent epoch that has its witnesses. */
  | "not_logged"
  /** The log, or a name's chain in it, is not the one that was seen before. */
  | "log_forked"
  /** The log is shorter than it was. */
  | "log_rollback"
  /** The log has another VRF key than it had. */
  | "vrf_key_swapped"
  /** The server has another log or other witnesses. `Densys.trustLog` accepts them. */
  | "log_changed"
  /** The server shows no log, although it had one. */
  | "log_vanished"
  /** The server has never shown a log, and the caller needs one. */
  | "no_log";

/** The server's answer does not follow from what is pinned. `Densys.trust` accepts it. */
export class TrustError extends DensysError<"not_verified"> {
  override readonly name: string = "TrustError";
  readonly problem: TrustProblem;
  /** The name in question. */
  readonly subject: string;
  /** For a problem that `trust` can accept: the owner key in the answer, to check with the owner. */
  readonly offeredKey: Uint8Array | undefined;
  /** Likewise the fingerprint of both keys, if the answer had the `key` file. */
  readonly offeredFingerprint: string | undefined;
  /** For "recovery_key_swapped": the recovery key in the answer, or null for none. */
  readonly offeredRecoveryKey: Uint8Array | null | undefined;
  /** For "log_changed": the server's policy. */
  readonly offeredPolicy: string | undefined;
  /** For a log that contradicts itself: what its key signed, as plain JSON. */
  readonly evidence: object | undefined;

  constructor(
    subject: string,
    problem: TrustProblem,
    message: string,
    offeredKey?: Uint8Array,
    alsoOffered: {
      fingerprint?: string;
      recoveryKey?: Uint8Array | null;
      policy?: string;
      evidence?: object;
    } = {},
  ) {
    super("not_verified", message);
    this.subject = subject;
    this.problem = problem;
    this.offeredKey = offeredKey;
    this.offeredFingerprint = alsoOffered.fingerprint;
    this.offeredRecoveryKey = alsoOffered.recoveryKey;
    this.offeredPolicy = alsoOffered.policy;
    this.evidence = alsoOffered.evidence;
  }
}

/** For `catch`: swallows a `TrustError`, and rethrows anything else. */
export function ignoreDistrust(error: unknown): undefined {
  if (error instanceof TrustError) return undefined;
  throw error;
}

/** How a server without a log answers its methods. */
export function isUnimplemented({ cause }: DensysError): boolean {
  return cause instanceof ConnectError && cause.code === Code.Unimplemented;
}

export function noLog(name: string): TrustError {
  return new TrustError(name, "no_log", "this server keeps no log; ask its operator to upgrade it");
}

export function logVanished(name: string): TrustError {
  const message =
    "this server is known to keep a log, and shows none; if it is being upgraded, try again";
  return new TrustError(name, "log_vanished", message);
}

export function logChanged(name: string, offeredPolicy: string): TrustError {
  const message =
    "the server has another log or other witnesses than the ones known here; ask its operator why";
  return new TrustError(name, "log_changed", message, undefined, { policy: offeredPolicy });
}

export function notLogged(name: string, why: string): TrustError {
  const message = `the answer for ${quote(name)} is not logged: ${why}; try again later`;
  return new TrustError(name, "not_logged", message);
}
