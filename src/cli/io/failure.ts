import { CommanderError } from "commander";
import { TrustError, type TrustProblem } from "../../client/claims/trust-error.js";
import { toHex } from "../../protocol/base/bytes.js";
import { DensysError, hasCode, hasReason, messageOf } from "../../protocol/base/errors.js";
import { nameArgument, printable } from "../../protocol/base/text.js";
import { SettingError } from "../../service/setting-values.js";
import { fitted } from "./wrap.js";

export const EXIT = { failed: 1, usage: 2, notFound: 3, notVerified: 4, unreachable: 5 } as const;

const LOG_ADVICE: Partial<Record<TrustProblem, string>> = {
  not_logged: "a first lookup of a name takes the server's word with --allow-unlogged",
  log_forked: "densys audit saves evidence that others can check",
  log_changed: "if they confirm the change, run: densys trust-log",
  log_vanished: "if its operator confirms that the log has gone, run: densys trust-log --none",
};

export class UsageError extends Error {}

export function exitCodeFor(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : EXIT.usage;
  if (error instanceof UsageError || error instanceof SettingError) return EXIT.usage;
  if (hasReason(error, "name_not_found", "file_not_found")) return EXIT.notFound;
  if (hasReason(error, "not_verified")) return EXIT.notVerified;
  if (hasReason(error, "unreachable", "unavailable", "no_answer")) return EXIT.unreachable;
  return EXIT.failed;
}

export function failureAsJson(error: unknown): object {
  const fallback = exitCodeFor(error) === EXIT.usage ? "usage" : "failed";
  return {
    reason: error instanceof DensysError ? error.reason : fallback,
    problem: error instanceof TrustError ? error.problem : undefined,
    message: explain(error),
  };
}

/** One message on stderr, and never a stack trace. */
export function report(error: unknown, asJson: boolean): void {
  if (error instanceof CommanderError && error.code.startsWith("commander.help")) return;
  const lines = asJson
    ? [JSON.stringify({ error: failureAsJson(error) })]
    : fitted(`densys: ${explain(error)}`, process.stderr);
  process.stderr.write(`${lines.map(printable).join("\n")}\n`);
}

/** The message, with what a user of the command can do about it. */
export function explain(error: unknown): string {
  if (error instanceof CommanderError) {
    return withoutSecrets(error.message)
      .replace(/^error: /, "")
      .replace("\n(Did", " (did");
  }
  if (error instanceof TrustError && error.offeredKey) {
    return `${error.message}; ${trustAdvice(error, error.offeredKey)}`;
  }
  const advice = error instanceof TrustError && LOG_ADVICE[error.problem];
  if (advice) return `${messageOf(error)}; ${advice}`;
  if (hasReason(error, "bad_signature")) {
    return "the secret key here does not own the name; see densys history, and after a bare rotation, densys rotate --undo; with a recovery phrase, densys recover takes the name back";
  }
  return messageOf(error);
}

/** A file error's words, without its code and path. */
export function causeOf(error: unknown): string {
  if (hasCode(error, "EISDIR")) return "it is a folder";
  return messageOf(error).replace(/^E\w+: ([^,]+),.*/s, "$1");
}

/** The command names everything that it would accept. */
function trustAdvice(error: TrustError, key: Uint8Array): string {
  const { subject, offeredFingerprint: fingerprint, offeredRecoveryKey: recoveryKey } = error;
  let what = fingerprint ? "this fingerprint" : "this key";
  let flags = fingerprint ? `--fingerprint ${fingerprint}` : `--key ${toHex(key)}`;
  if (recoveryKey !== undefined) {
    what += " and recovery key";
    flags += ` --recovery-key ${recoveryKey ? toHex(recoveryKey) : "none"}`;
  }
  return `if they confirm ${what}, run: densys trust ${flags} ${nameArgument(subject)}`;
}

/** A mistyped command line is quoted back, but not a flag's value, or a URL's password or query. */
export function withoutSecrets(text: string): string {
  return text
    .replace(/^(error: unknown option '[^=]*)=.*'/s, "$1'")
    .replace(/:\/\/.*@/s, "://")
    .replace(/(:\/\/[^?\s]*)\?[^'\s]*/g, "$1");
}
