// What every RPC shares, whether the Connect library or the short path (../fast/) serves it: the
// state of one call, the wrapper around its handler, and its errors. The rest of this folder checks
// a request before it is decoded, and writes long streams.
//
// Each call that reaches a handler is counted once in the metrics, and an error that is not a
// deliberate refusal reaches the caller only as "internal error".

import type { OutgoingHttpHeaders } from "node:http";
import type { DescMethod, MessageInitShape } from "@bufbuild/protobuf";
import { MethodOptions_IdempotencyLevel } from "@bufbuild/protobuf/wkt";
import {
  Code,
  ConnectError,
  type ContextKey,
  createContextKey,
  type HandlerContext,
} from "@connectrpc/connect";
import { RefusalSchema } from "../../../../gen/densys/v1/error_pb.js";
import { Health } from "../../../../gen/grpc/health/v1/health_pb.js";
import { isRefusal, REASONS, type Refusal, unavailable } from "../../../protocol/base/errors.js";
import { WIRE_REASONS } from "../../../protocol/records/wire.js";
import type { Services } from "../../base/services.js";
import type { Caller } from "../../base/source-address.js";
import { isBackedUp } from "../../http/unread-answers.js";
import { codeToHttpStatus, connectJsonType, errorToJsonBytes } from "./connect-internals.js";
import { isDeadlineExceeded, until } from "./deadline.js";

export interface Call {
  request: Caller;
  /** See deadline.ts. */
  deadline: number;
  /** Whether the request was decoded and reached its handler. */
  reached: boolean;
}

/** The part of Connect's context that a unary handler may use. The short path supplies no more. */
export interface CallContext extends Pick<HandlerContext, "method" | "values"> {
  requestHeader: Pick<Headers, "get">;
}

/** A whole HTTP response to a unary call. */
export type Answer = [
  status: number,
  headers: OutgoingHttpHeaders,
  body: Uint8Array | undefined,
  trailers: OutgoingHttpHeaders | undefined,
];

/** Where a handler finds its `Call` among the context's values. */
export const CALL: ContextKey<Call | undefined> = createContextKey<Call | undefined>(undefined);

/** Sent with every RPC response. */
export const RPC_HEADERS: Record<string, string> = {
  "access-control-allow-origin": "*",
  "access-control-expose-headers":
    "Grpc-Status, Grpc-Message, Grpc-Status-Details-Bin, Retry-After",
  "cache-control": "no-store",
};

/** A method's label in the metrics. Health's are prefixed, since the phonebook also has a Watch. */
export function operationOf({ parent, name }: DescMethod): string {
  return parent === Health ? `Health${name}` : name;
}

/**
 * Runs a method with its caller's IP address and within its deadline, records metrics, and throws
 * only ConnectErrors.
 */
export async function runCall<T>(
  { sources, telemetry }: Services,
  context: CallContext,
  method: (source: string, deadline: number) => Promise<T>,
): Promise<T> {
  const call = context.values.get(CALL) as Call;
  call.reached = true;
  const startedAt = performance.now();
  try {
    const { request, deadline } = call;
    checkBacklog(request, context.method);
    const result = await until(deadline, () => method(sources.of(request), deadline));
    // Again, since the calls of one connection may all have begun before any was answered.
    checkBacklog(request, context.method);
    telemetry.finished("rpc", operationOf(context.method), startedAt);
    return result;
  } catch (error) {
    telemetry.finished("rpc", operationOf(context.method), startedAt, error);
    throw toConnectError(error);
  }
}

/** Only reads have large answers, and only their answers can be dropped without loss. */
function checkBacklog({ socket }: Caller, { idempotency }: DescMethod): void {
  if (isBackedUp(socket) && idempotency === MethodOptions_IdempotencyLevel.NO_SIDE_EFFECTS)
    throw unavailable("this connection has too many unread answers");
}

type Method<In, Out> = (
  request: In,
  source: string,
  context: CallContext,
  deadline: number,
) => Promise<Out>;

/** Returns a wrapper that turns a unary method into a Connect handler, by way of `runCall`. */
export function unaryMethods(
  services: Services,
): <In, Out>(method: Method<In, Out>) => (request: In, context: CallContext) => Promise<Out> {
  return (method) => (request, context) =>
    runCall(services, context, (source, deadline) => method(request, source, context, deadline));
}

/**
 * Whether a call failed because its request could not be decoded. Connect reports that as an
 * internal error, with this status, although the fault is the caller's.
 */
export function wasUnreadable(call: Call, status: number): boolean {
  return status === 500 && !call.reached;
}

/** What such a call is answered instead. */
export function unreadableAnswer(): Answer {
  const advice = "the request is not a well-formed message; encode it as its Content-Type says";
  return connectRefusal(new ConnectError(advice, Code.InvalidArgument));
}

/** An error as the answer to a unary call in Connect's protocol. */
export function connectRefusal(error: ConnectError): Answer {
  const body = errorToJsonBytes(error, undefined);
  const headers = {
    ...RPC_HEADERS,
    ...Object.fromEntries(error.metadata),
    "content-type": connectJsonType,
    "content-length": body.length,
  };
  return [codeToHttpStatus(error.code), headers, body, undefined];
}

export function toConnectError(error: unknown): ConnectError {
  if (isDeadlineExceeded(error)) return error;
  if (!isRefusal(error)) return new ConnectError("internal error", Code.Internal);
  const { message, reason, retryAfterSeconds } = error;
  const metadata = retryAfterSeconds ? { "retry-after": String(retryAfterSeconds) } : undefined;
  const detail = { desc: RefusalSchema, value: toRefusal(error) };
  return new ConnectError(message, REASONS[reason].code, metadata, [detail]);
}

export function toRefusal({
  reason,
  message,
  retryAfterSeconds,
}: Refusal): MessageInitShape<typeof RefusalSchema> {
  return { reason: WIRE_REASONS[reason], message, retryAfterSeconds };
}
