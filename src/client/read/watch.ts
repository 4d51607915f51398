import {
  WatchResponse_Event as Event,
  type WatchResponse,
} from "../../../gen/densys/v1/phonebook_pb.js";
import type { Record as WireRecord } from "../../../gen/densys/v1/record_pb.js";
import { toHex } from "../../protocol/base/bytes.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { WATCH_HEARTBEAT_MS } from "../../protocol/base/limits.js";
import type { Resolved } from "../claims/claim.js";
import { TrustError, type TrustProblem } from "../claims/trust-error.js";
import { backoffMs, type Connection, isTransient, sleep } from "../net/connection.js";

/** `name` is spelled as you passed it. */
export type WatchUpdate =
  | { event: "record"; name: string; record: Resolved }
  /** "absent" also stands for a name that went while the connection was down. */
  | { event: "absent" | "deleted" | "expired"; name: string }
  /** The name changed in a way that `resolve` would refuse. The other names go on. */
  | { event: "untrusted"; name: string; error: TrustError };

export interface WatchOptions {
  /** Ends the watch, as leaving the loop does. */
  signal?: AbortSignal;
  /** Called when the connection is lost, before each new attempt. */
  onDisconnect?: (error: DensysError) => void;
}

const GONE: Partial<Record<Event, "absent" | "deleted" | "expired">> = {
  [Event.ABSENT]: "absent",
  [Event.DELETED]: "deleted",
  [Event.EXPIRED]: "expired",
};

const TRANSIENT_PROBLEMS: TrustProblem[] = ["not_logged", "withheld", "log_vanished"];

/** Whether an answer was refused only for what the log may yet catch up with. */
export function isLogBehind(error: unknown): boolean {
  return error instanceof TrustError && TRANSIENT_PROBLEMS.includes(error.problem);
}

/** Keeps the wait between attempts to about three seconds. */
const MAX_BACKOFF_STEP = 4;

/** Each name's state and then its changes, across reconnects, without repeats. */
export async function* watchNames(
  connection: Connection,
  names: string[],
  check: (name: string, record: WireRecord | "gone" | undefined) => Promise<Resolved>,
  { signal, onDisconnect }: WatchOptions,
): AsyncGenerator<WatchUpdate> {
  const states = new Map<string, string>();
  const shown = new Map<string, string | undefined>();
  /** Names that the log did not have yet. No event says when it has, so heartbeats ask again. */
  const unlogged = new Set<string>();
  function* report(name: string, update: WatchUpdate | undefined): Generator<WatchUpdate> {
    const waits = update?.event === "untrusted" && isLogBehind(update.error);
    if (waits) unlogged.add(name);
    else unlogged.delete(name);
    if (!update) return;
    // Checking an event may fetch a later state, whose own event would then repeat it.
    const summary =
      update.event === "record"
        ? summaryOf(update.record)
        : waits
          ? update.error.problem
          : undefined;
    if (summary && shown.get(name) === summary) return;
    shown.set(name, summary);
    yield update;
  }
  for (let failures = 0; !signal?.aborted; failures++) {
    try {
      for await (const response of stream(connection, names, signal)) {
        failures = 0;
        const { name, record, event } = response;
        if (event === Event.HEARTBEAT) {
          const waiting = [...unlogged];
          const updates = await Promise.all(
            waiting.map((one) =>
              updateOf(
                one,
                check(one, undefined),
                states.get(one) === "gone" ? "absent" : undefined,
              ),
            ),
          );
          for (const [index, one] of waiting.entries()) yield* report(one, updates[index]);
        }
        if (!names.includes(name) || (event !== Event.RECORD && !GONE[event])) continue;
        const state = record ? stateOf(record) : "gone";
        if (states.get(name) === state) continue;
        const gone = GONE[event];
        const update = await updateOf(name, check(name, gone ? "gone" : record), gone);
        states.set(name, state);
        yield* report(name, update);
      }
      throw new DensysError("unreachable", `${connection.server} ended the stream`);
    } catch (cause) {
      if (signal?.aborted) return;
      const error = connection.translate(cause);
      // Retry for ever only once the server has answered, so that a wrong URL fails.
      if (!isTransient(error) || (states.size === 0 && failures >= connection.retries)) throw error;
      onDisconnect?.(error);
      await sleep(backoffMs(Math.min(failures, MAX_BACKOFF_STEP), error), signal);
    }
  }
}

/** Tells events apart. A locked name's revocation raises no revision, so it counts by itself. */
function stateOf(record: WireRecord): string {
  const { registrationId, recoveryCounter, revision, pkiRevocation } = record;
  return `${toHex(registrationId)} ${recoveryCounter} ${revision} ${pkiRevocation.length > 0}`;
}

function summaryOf({ registrationId, owner, revision, files, recovery }: Resolved): string {
  const keys = [registrationId, owner.key, recovery?.key].map((key) => key && toHex(key));
  return `${keys} ${revision} ${files.pki?.revoked}`;
}

async function updateOf(
  name: string,
  checked: Promise<Resolved>,
  gone: (typeof GONE)[Event],
): Promise<WatchUpdate | undefined> {
  try {
    return { event: "record", name, record: await checked };
  } catch (error) {
    const isBack = error instanceof TrustError && error.problem === "reregistered";
    if (gone && isBack) return { event: gone, name };
    if (error instanceof TrustError) return { event: "untrusted", name, error };
    // If it went while we were checking a record, the stream is about to say so.
    if (hasReason(error, "name_not_found")) return gone && { event: gone, name };
    throw error;
  }
}

/** One connection, given up when even the heartbeats stop. */
async function* stream(
  { rpc, timeoutMs }: Connection,
  names: string[],
  signal: AbortSignal | undefined,
): AsyncGenerator<WatchResponse> {
  const controller = new AbortController();
  const abort = (): void => controller.abort();
  const giveUp = (): void => controller.abort(new Error("the server has gone silent"));
  signal?.addEventListener("abort", abort);
  let timer = setTimeout(giveUp, timeoutMs);
  try {
    for await (const response of rpc.watch({ names }, { signal: controller.signal })) {
      clearTimeout(timer);
      yield response;
      timer = setTimeout(giveUp, WATCH_HEARTBEAT_MS + timeoutMs);
    }
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
    abort();
  }
}
