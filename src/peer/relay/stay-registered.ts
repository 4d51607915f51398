import { backoffMs, isTransient, sleep } from "../../client/net/connection.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { ownAddresses } from "../net/own-addresses.js";
import type { Registration } from "./link.js";

const POLL_MS = 2000;
/** A poll that is this far off by the wall clock means that the device has slept. */
const CLOCK_JUMP_MS = 10_000;
/** A registration that ends sooner counts as a failure, so that a flapping server gets pauses. */
const STEADY_MS = 10_000;

export interface Presence {
  register(signal: AbortSignal): Promise<Registration>;
  /** Wait for a server that is down at the start. */
  keepTrying: boolean;
  /** Whether `register` may come up with another key after one was refused. */
  hasOtherKeys: boolean;
  onStatus(online: boolean, why?: Error): void;
  signal: AbortSignal;
}

/** Registers again whenever the registration is lost or in doubt, until `signal` aborts. */
export async function stayRegistered(presence: Presence): Promise<void> {
  const { signal } = presence;
  let round = new AbortController();
  const interrupt = (): void => round.abort();
  const stopWatching = watchNetwork(interrupt);
  signal.addEventListener("abort", interrupt);
  let current: Registration | undefined;
  let [hasStarted, failures, status] = [false, 0, ""];
  const report = (why?: Error): void => {
    const next = why ? `offline: ${why.message}` : "online";
    if (next !== status) presence.onStatus(!why, why);
    status = next;
  };
  try {
    for (; !signal.aborted; round = new AbortController()) {
      const interrupted = new Promise<undefined>((resolve) =>
        round.signal.addEventListener("abort", () => resolve(undefined)),
      );
      // A registration ends with its signal, and has to outlast the round until the next is made.
      const attempt = new AbortController();
      let isMade = false;
      void interrupted.then(() => isMade || attempt.abort());
      try {
        const previous = current;
        current = await presence.register(attempt.signal);
        isMade = hasStarted = true;
        previous?.close();
        if (signal.aborted) break;
        report();
        const since = performance.now();
        const ending = await Promise.race([current.closed, interrupted]);
        if (performance.now() - since > STEADY_MS) failures = 0;
        if (ending) throw ending;
      } catch (error) {
        current?.close();
        if (attempt.signal.aborted) continue;
        if (!isWorthRetrying(error, hasStarted, presence)) throw error;
        report(error as Error);
        const pause = backoffMs(failures++, error instanceof DensysError ? error : undefined);
        await sleep(pause, round.signal);
        if (round.signal.aborted) failures = 0;
      }
    }
  } finally {
    current?.close();
    stopWatching();
    signal.removeEventListener("abort", interrupt);
  }
}

function isWorthRetrying(error: unknown, hasStarted: boolean, presence: Presence): boolean {
  if (!hasStarted) return presence.keepTrying && isTransient(error);
  if (hasReason(error, "not_owner", "bad_signature", "name_not_found"))
    return presence.hasOtherKeys;
  // Whatever else answers may be a captive portal, or a proxy whose server is restarting.
  return !hasReason(error, "replaced");
}

/** After a sleep or a change of address, a connection can be dead without a sign. */
function watchNetwork(onChange: () => void): () => void {
  let [polledAt, known] = [Date.now(), ownAddresses().join()];
  const timer = setInterval(() => {
    const [now, present] = [Date.now(), ownAddresses().join()];
    const hasChanged = present !== known || Math.abs(now - polledAt - POLL_MS) > CLOCK_JUMP_MS;
    [polledAt, known] = [now, present];
    if (hasChanged) onChange();
  }, POLL_MS).unref();
  return () => clearInterval(timer);
}
