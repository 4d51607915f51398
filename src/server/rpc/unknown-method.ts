// Answers calls of methods that this server does not have. An RPC client cannot make sense of a
// plain 404 page, so it gets "unimplemented" in its own protocol.

import { Code, ConnectError } from "@connectrpc/connect";
import { isGone, type Request, type Response, send } from "../base/exchange.js";
import { Admission, type Services } from "../base/services.js";
import { discardRest } from "../http/body.js";
import type { Target } from "../http/request-path.js";
import { connectRefusal, RPC_HEADERS, toConnectError } from "./call/call.js";
import {
  contentTypeStreamRegExp,
  contentTypeUnaryRegExp,
  encodeEnvelope,
  endStreamFlag,
  endStreamToJson,
  setTrailerStatus,
} from "./call/connect-internals.js";

type Protocol = "grpc" | "connect" | "connect-stream";

const GRPC_TYPE = /^application\/grpc(-web(-text)?)?(\+\w+)?/i;

/** Whether a path has the form `/package.Service/Method`, which a mistyped REST path has not. */
export function isMethodPath(path: string): boolean {
  return /^\/(\w+\.)+[A-Z]\w*\/\w+$/.test(path);
}

/** The RPC protocol that a request speaks, if any. gRPC-Web is refused in the same way as gRPC. */
export function protocolOf(
  { method, headers }: Request,
  { path, query }: Target,
): Protocol | undefined {
  if (method === "GET")
    return isMethodPath(path) && new URLSearchParams(query).has("encoding") ? "connect" : undefined;
  if (method !== "POST") return undefined;
  const type = headers["content-type"] ?? "";
  if (GRPC_TYPE.test(type)) return "grpc";
  if (contentTypeStreamRegExp.test(type)) return "connect-stream";
  const isCall = isMethodPath(path) || "connect-protocol-version" in headers;
  return isCall && contentTypeUnaryRegExp.test(type) ? "connect" : undefined;
}

/** Answers "unimplemented", or that the caller is over its rate limit. */
export async function refuseUnknownMethod(
  services: Services,
  request: Request,
  response: Response,
  protocol: Protocol,
): Promise<void> {
  const startedAt = performance.now();
  const overLimit = await new Admission(services, request, "others").charge()?.catch((refusal) => {
    services.telemetry.finished("http", "other", startedAt, refusal);
    return toConnectError(refusal);
  });
  const advice = "this server has no such method; its reflection service lists those that it has";
  const error = overLimit ?? new ConnectError(advice, Code.Unimplemented);
  if (!isGone(response)) SENDERS[protocol](response, error, request.headers["content-type"] ?? "");
  discardRest(request, response);
}

const SENDERS: Record<Protocol, (response: Response, error: ConnectError, type: string) => void> = {
  grpc(response, error, type) {
    const status = setTrailerStatus(new Headers(error.metadata), error);
    const own = GRPC_TYPE.exec(type)?.[0] ?? type;
    const headers = { ...RPC_HEADERS, ...Object.fromEntries(status), "content-type": own };
    // gRPC's "trailers-only" answer is one frame that ends the stream. `writeHead` would send two.
    for (const [name, value] of Object.entries(headers)) response.setHeader(name, value);
    response.end();
  },
  connect(response, error) {
    const [status, headers, body] = connectRefusal(error);
    send(response, status, headers, body);
  },
  "connect-stream"(response, error, type) {
    const end = Buffer.from(JSON.stringify(endStreamToJson(new Headers(), error, undefined)));
    const headers = { ...RPC_HEADERS, "content-type": type };
    send(response, 200, headers, encodeEnvelope(endStreamFlag, end));
  },
};
