import { type CheckResult, TrustError } from "../client/index.js";
import { isTransient, sleep } from "../client/net/connection.js";
import { messageOf } from "../protocol/base/errors.js";
import { nameArgument, quote } from "../protocol/base/text.js";

const CHECK_EVERY_MS = 3_600_000;
/** After a failure that may pass, as when a device starts before its network. */
const RETRY_MS = 60_000;

/** Checks an owner's names now and then hourly. It warns, and never fails. */
export async function keepChecking(
  names: string[],
  check: (name: string) => Promise<CheckResult>,
  onWarning: (warning: string) => void,
  signal: AbortSignal,
  everyMs: number = CHECK_EVERY_MS,
): Promise<void> {
  let failedSince: number | undefined;
  while (!signal.aborted) {
    let failure: unknown;
    for (const name of names) {
      if (signal.aborted) return;
      try {
        if ((await check(name)).changes.length === 0) continue;
        onWarning(
          `${quote(name)} has changes that were not made from here; see them with: densys check ${nameArgument(name)}`,
        );
      } catch (error) {
        if (isTransient(error)) failure = error;
        else if (!(error instanceof TrustError && error.problem === "no_log"))
          onWarning(`cannot check ${quote(name)} in the log: ${messageOf(error)}`);
      }
    }
    failedSince = failure ? (failedSince ?? Date.now()) : undefined;
    if (failedSince && Date.now() - failedSince >= everyMs) {
      onWarning(`cannot check the log: ${messageOf(failure)}`);
      failedSince = Date.now();
    }
    await sleep(failure ? Math.min(RETRY_MS, everyMs) : everyMs, signal);
  }
}
