import { DensysError } from "../../protocol/errors.js";
import { keyFingerprint } from "../../protocol/fingerprint.js";
import { quote } from "../../protocol/text.js";
import type { Claim } from "../record.js";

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
  | "forged";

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

  constructor(
    subject: string,
    problem: TrustProblem,
    message: string,
    offeredKey?: Uint8Array,
    alsoOffered: { fingerprint?: string; recoveryKey?: Uint8Array | null } = {},
  ) {
    super("not_verified", message);
    this.subject = subject;
    this.problem = problem;
    this.offeredKey = offeredKey;
    this.offeredFingerprint = alsoOffered.fingerprint;
    this.offeredRecoveryKey = alsoOffered.recoveryKey;
  }
}

/** For a claim that may be honest, so that the user can accept it once its owner has confirmed it. */
export function distrust(claim: Claim, problem: TrustProblem, fault: string): TrustError {
  const { name, owner, files, recovery } = claim;
  return new TrustError(name, problem, `${quote(name)} ${fault}; ask its owner`, owner.key, {
    fingerprint: files.key ? keyFingerprint(owner.scheme, files.key.content) : undefined,
    recoveryKey: problem === "recovery_key_swapped" ? recovery.key : undefined,
  });
}

/** For `catch`, where an answer that does not follow is no failure. */
export function ignoreDistrust(error: unknown): undefined {
  if (error instanceof TrustError) return undefined;
  throw error;
}
