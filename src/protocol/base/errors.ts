// protocol/ holds the formats and rules that servers and clients must agree on. It does no I/O and
// imports no other layer, so the same code decides on the server, in the command and in a browser.
//
// base/ is what the rest builds on: bytes, text, signatures, limits, and these errors. Every
// expected failure is a `DensysError`, whose reason has one HTTP status and one RPC code.

import { Code } from "@connectrpc/connect";
import type { Reason as WireReason } from "../../../gen/densys/v1/error_pb.js";

/** The schema's `Reason` values in lower case, such as "name_not_found". */
export type Reason = Lowercase<Exclude<keyof typeof WireReason, "UNSPECIFIED">>;

/** How each refusal appears over REST and over RPC. */
export const REASONS: Record<Reason, { status: number; code: Code }> = {
  malformed_request: { status: 400, code: Code.InvalidArgument },
  invalid_name: { status: 400, code: Code.InvalidArgument },
  invalid_key: { status: 400, code: Code.InvalidArgument },
  invalid_content: { status: 400, code: Code.InvalidArgument },
  bad_signature: { status: 403, code: Code.PermissionDenied },
  wrong_source: { status: 403, code: Code.PermissionDenied },
  locked: { status: 403, code: Code.PermissionDenied },
  captcha_failed: { status: 403, code: Code.PermissionDenied },
  bad_invite: { status: 403, code: Code.PermissionDenied },
  name_blocked: { status: 403, code: Code.PermissionDenied },
  address_refused: { status: 403, code: Code.PermissionDenied },
  name_not_found: { status: 404, code: Code.NotFound },
  file_not_found: { status: 404, code: Code.NotFound },
  name_taken: { status: 409, code: Code.AlreadyExists },
  look_alike: { status: 409, code: Code.AlreadyExists },
  stale_revision: { status: 409, code: Code.Aborted },
  content_mismatch: { status: 409, code: Code.FailedPrecondition },
  rotation_refused: { status: 409, code: Code.FailedPrecondition },
  nothing_to_undo: { status: 409, code: Code.FailedPrecondition },
  pki_not_newer: { status: 409, code: Code.FailedPrecondition },
  recovery_key_set: { status: 409, code: Code.FailedPrecondition },
  no_recovery_key: { status: 409, code: Code.FailedPrecondition },
  precondition_failed: { status: 412, code: Code.FailedPrecondition },
  too_large: { status: 413, code: Code.ResourceExhausted },
  rate_limited: { status: 429, code: Code.ResourceExhausted },
  unavailable: { status: 503, code: Code.Unavailable },
};

/** Failures that arise in a client and never cross the wire. */
export type ClientReason =
  | "unreachable"
  | "not_verified"
  | "not_admitted"
  | "no_relay"
  | "no_answer"
  | "not_owner"
  | "replaced"
  | "popup_blocked"
  | "popup_closed";

/** Every expected failure. Branch on `reason`; `message` is one line for a person. */
export class DensysError<R extends Reason | ClientReason = Reason | ClientReason> extends Error {
  override readonly name: string = "DensysError";
  readonly reason: R;
  /** Set when the same request may succeed later. */
  readonly retryAfterSeconds: number | undefined;

  constructor(
    reason: R,
    message: string,
    options: { retryAfterSeconds?: number; cause?: unknown } = {},
  ) {
    super(message, options);
    this.reason = reason;
    this.retryAfterSeconds = options.retryAfterSeconds;
  }
}

/** A failure that a server can send. */
export type Refusal = DensysError<Reason>;

export function isRefusal(error: unknown): error is Refusal {
  return error instanceof DensysError && error.reason in REASONS;
}

export function hasReason(
  error: unknown,
  ...reasons: (Reason | ClientReason)[]
): error is DensysError {
  return error instanceof DensysError && reasons.includes(error.reason);
}

/** Whether a system call failed with this code, such as "ENOENT". */
export function hasCode(error: unknown, code: string): boolean {
  return (error as { code?: unknown } | undefined)?.code === code;
}

export function unavailable(why: string, cause?: unknown): Refusal {
  return new DensysError("unavailable", `${why}; try again shortly`, {
    retryAfterSeconds: 1,
    cause,
  });
}

export function overloaded(): Refusal {
  return unavailable("the server is overloaded");
}

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}
