import type { DescMethod } from "@bufbuild/protobuf";
import {
  Code,
  ConnectError,
  type ContextKey,
  createContextKey,
  type HandlerContext,
} from "@connectrpc/connect";
import { RefusalSchema } from "../../../../gen/densys/v1/error_pb.js";
import { Health } from "../../../../gen/grpc/health/v1/health_pb.js";
import { isRefusal, REASONS } from "../../../protocol/base/errors.js";
import type { Services } from "../../base/services.js";
import type { Caller } from "../../base/source-address.js";
import { toRefusal } from "./responses.js";

export interface Call {
  request: Caller;
  /** Whether the request could be read, and was handed to our code. */
  reached: boolean;
}

/** All that a unary handler may use of Connect's context, and so all that the short path makes. */
export interface CallContext extends Pick<HandlerContext, "method" | "values"> {
  requestHeader: Pick<Headers, "get">;
}

export const CALL: ContextKey<Call | undefined> = createContextKey<Call | undefined>(undefined);

/** Of every answer to a call. */
export const RPC_HEADERS: Record<string, string> = {
  "access-control-allow-origin": "*",
  "access-control-expose-headers":
    "Grpc-Status, Grpc-Message, Grpc-Status-Details-Bin, Retry-After",
  "cache-control": "no-store",
};

/** A method's label in the metrics. Health has a Watch too. */
export function operationOf({ parent, name }: DescMethod): string {
  return parent === Health ? `Health${name}` : name;
}

/** Runs a method for its caller's address, counts it, and puts a refusal in Connect's terms. */
export async function runCall<T>(
  { sources, telemetry }: Services,
  context: CallContext,
  method: (source: string) => Promise<T>,
): Promise<T> {
  const call = context.values.get(CALL) as Call;
  call.reached = true;
  const startedAt = performance.now();
  try {
    const result = await method(sources.of(call.request));
    telemetry.finished("rpc", operationOf(context.method), startedAt);
    return result;
  } catch (error) {
    telemetry.finished("rpc", operationOf(context.method), startedAt, error);
    throw toConnectError(error);
  }
}

type Method<In, Out> = (request: In, source: string, context: CallContext) => Promise<Out>;

/** Gives the function that makes a handler of each unary method. */
export function unaryMethods(
  services: Services,
): <In, Out>(method: Method<In, Out>) => (request: In, context: CallContext) => Promise<Out> {
  return (method) => (request, context) =>
    runCall(services, context, (source) => method(request, source, context));
}

/** Connect calls it an internal error when it cannot read a request, but the fault is the caller's. */
export function malformedMessage(): ConnectError {
  return new ConnectError(
    "the request is not a well-formed message; encode it as its Content-Type says",
    Code.InvalidArgument,
  );
}

export function toConnectError(error: unknown): ConnectError {
  if (!isRefusal(error)) return new ConnectError("internal error", Code.Internal);
  const { message, reason, retryAfterSeconds } = error;
  const metadata = retryAfterSeconds ? { "retry-after": String(retryAfterSeconds) } : undefined;
  const detail = { desc: RefusalSchema, value: toRefusal(error) };
  return new ConnectError(message, REASONS[reason].code, metadata, [detail]);
}
