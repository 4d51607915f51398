// A call's deadline, as a time on the clock of `performance.now()`. It is infinite if the caller set
// none, and such a call pays for no timer. Here the server stops waiting, and says why. Work that is
// under way is not interrupted, so each write checks the same deadline before it commits.

import type { IncomingHttpHeaders } from "node:http";
import { Code, ConnectError } from "@connectrpc/connect";
import { MAX_RPC_TIMEOUT_MS } from "../../base/limits.js";
import { parseConnectTimeout, parseGrpcTimeout } from "./connect-internals.js";

const isGrpc = (type: string | null | undefined): boolean => /^application\/grpc/i.test(type ?? "");

/** A malformed timeout counts as none here, and Connect refuses the call. */
export function deadlineOf(headers: IncomingHttpHeaders, startedAt: number): number {
  const { "grpc-timeout": grpc, "connect-timeout-ms": connect } = headers;
  if (grpc === undefined && connect === undefined) return Infinity;
  const { timeoutMs } = isGrpc(headers["content-type"])
    ? parseGrpcTimeout(String(grpc), Infinity)
    : parseConnectTimeout(String(connect), Infinity);
  return timeoutMs === undefined ? Infinity : startedAt + Math.min(timeoutMs, MAX_RPC_TIMEOUT_MS);
}

/**
 * Connect's own timer only aborts the call's signal, which frees a watch whose reader has stalled.
 * It has to fire after ours, or a watch would end as if all were well.
 */
export function postponeConnectTimer(header: Headers, deadline: number): void {
  if (deadline === Infinity) return;
  const seconds = Math.ceil(msUntil(deadline) / 1000) + 1;
  if (isGrpc(header.get("content-type"))) header.set("grpc-timeout", `${seconds}S`);
  else header.set("connect-timeout-ms", `${seconds}000`);
}

export function hasPassed(deadline: number): boolean {
  return deadline !== Infinity && performance.now() >= deadline;
}

/** Calls back once `hasPassed` holds. Node's timers may be up to a millisecond early. */
export function atDeadline(deadline: number, then: () => void): NodeJS.Timeout | undefined {
  return deadline === Infinity ? undefined : setTimeout(then, msUntil(deadline) + 1);
}

function msUntil(deadline: number): number {
  return Math.max(Math.ceil(deadline - performance.now()), 0);
}

function deadlineExceeded(): ConnectError {
  return new ConnectError("the call's deadline has passed; allow it longer", Code.DeadlineExceeded);
}

export function isDeadlineExceeded(error: unknown): error is ConnectError {
  return error instanceof ConnectError && error.code === Code.DeadlineExceeded;
}

/** Neither starts `work` after the deadline, nor waits for it past that. */
export function until<T>(deadline: number, work: () => Promise<T>): Promise<T> {
  if (deadline === Infinity) return work();
  return new Promise((resolve, reject) => {
    if (hasPassed(deadline)) throw deadlineExceeded();
    const started = work();
    const timer = atDeadline(deadline, () => reject(deadlineExceeded()));
    started.then(
      (result) => {
        clearTimeout(timer);
        if (hasPassed(deadline)) reject(deadlineExceeded());
        else resolve(result);
      },
      (error) => {
        clearTimeout(timer);
        reject(hasPassed(deadline) ? deadlineExceeded() : error);
      },
    );
  });
}

/** The same for each item of a stream. */
export function eachUntil<T>(deadline: number, items: AsyncIterable<T>): AsyncIterable<T> {
  return deadline === Infinity ? items : racing(deadline, items[Symbol.asyncIterator]());
}

async function* racing<T>(deadline: number, items: AsyncIterator<T>): AsyncGenerator<T> {
  try {
    for (;;) {
      const { done, value } = await until(deadline, () => items.next());
      if (done) return;
      yield value;
    }
  } finally {
    // Not awaited, because it queues behind the item that did not come in time.
    items.return?.().catch(() => {});
  }
}
