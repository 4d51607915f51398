import type { DescMethod } from "@bufbuild/protobuf";
import {
  Code,
  ConnectError,
  type ContextKey,
  createContextKey,
  type HandlerContext,
} from "@connectrpc/connect";
import { RefusalSchema } from "../../../gen/densys/v1/error_pb.js";
import { Health } from "../../../gen/grpc/health/v1/health_pb.js";
import { isRefusal, REASONS } from "../../protocol/errors.js";
import type { Request } from "../http/exchange.js";
import type { Services } from "../services.js";
import { toRefusal } from "./responses.js";

export interface Call {
  request: Request;
  /** Whether Connect could read the request and handed it to our code. */
  reached: boolean;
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
  context: HandlerContext,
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

type Method<In, Out> = (request: In, source: string, context: HandlerContext) => Promise<Out>;

/** Gives the function that makes a handler of each unary method. */
export function unaryMethods(
  services: Services,
): <In, Out>(method: Method<In, Out>) => (request: In, context: HandlerContext) => Promise<Out> {
  return (method) => (request, context) =>
    runCall(services, context, (source) => method(request, source, context));
}

export function toConnectError(error: unknown): ConnectError {
  if (!isRefusal(error)) return new ConnectError("internal error", Code.Internal);
  const { message, reason, retryAfterSeconds } = error;
  const metadata = retryAfterSeconds ? { "retry-after": String(retryAfterSeconds) } : undefined;
  const detail = { desc: RefusalSchema, value: toRefusal(error) };
  return new ConnectError(message, REASONS[reason].code, metadata, [detail]);
}
