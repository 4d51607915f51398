import { CommanderError } from "commander";
import { TrustError } from "../client/trust-error.js";
import { DensysError, hasReason, messageOf } from "../protocol/errors.js";
import { printable } from "../protocol/text.js";

export const EXIT = { failed: 1, usage: 2, notFound: 3, notVerified: 4, unreachable: 5 } as const;

export class UsageError extends Error {}

export function exitCodeFor(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT.usage;
  if (error instanceof UsageError) return EXIT.usage;
  if (hasReason(error, "name_not_found", "file_not_found")) return EXIT.notFound;
  if (hasReason(error, "not_verified")) return EXIT.notVerified;
  if (hasReason(error, "unreachable", "unavailable")) return EXIT.unreachable;
  return EXIT.failed;
}

export function failureAsJson(error: unknown): object {
  return {
    reason:
      error instanceof DensysError
        ? error.reason
        : error instanceof UsageError
          ? "usage"
          : "failed",
    problem: error instanceof TrustError ? error.problem : undefined,
    message: messageOf(error),
  };
}

/** One line on stderr, and never a stack trace. */
export function report(error: unknown, asJson: boolean): void {
  // Commander has printed its own.
  if (error instanceof CommanderError) return;
  const acceptable = error instanceof TrustError && error.offeredKey !== undefined;
  const line = asJson
    ? JSON.stringify({ error: failureAsJson(error) })
    : `densys: ${messageOf(error)}${acceptable ? " (to accept: densys trust NAME)" : ""}`;
  process.stderr.write(`${printable(line)}\n`);
}
