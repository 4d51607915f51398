import { DensysError } from "../../protocol/errors.js";

export type TrustProblem =
  /** The owner key is not the pinned one, and no signed rotation leads to it. */
  | "key_swapped"
  /** As above, and the server says that a bare rotation, or its undoing, is the cause. */
  | "bare_rotation"
  /** The encryption key changed without a proof. */
  | "encryption_key_swapped"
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

  constructor(subject: string, problem: TrustProblem, message: string, offeredKey?: Uint8Array) {
    super("not_verified", message);
    this.subject = subject;
    this.problem = problem;
    this.offeredKey = offeredKey;
  }
}
