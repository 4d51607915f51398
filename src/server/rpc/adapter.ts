// The RPC interface: Connect, gRPC and gRPC-Web on one set of handlers. This file registers the
// services of methods/ with the Connect library and serves calls through it. fast/ serves the
// commonest calls without it, and call/ has what the two paths share.
//
// On either path, a call is charged to its caller's rate limit before its body is read, a message's
// size is checked before it is decoded, and a refusal is sent in the caller's own protocol.

import type { DescService } from "@bufbuild/protobuf";
import { createConnectRouter, createContextValues } from "@connectrpc/connect";
import { universalResponseToNodeResponse } from "@connectrpc/connect-node";
import { LogService } from "../../../gen/densys/v1/log_pb.js";
import { PhonebookService } from "../../../gen/densys/v1/phonebook_pb.js";
import { Health } from "../../../gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../../gen/grpc/reflection/v1/reflection_pb.js";
import { type Request, type Response, send, sendText } from "../base/exchange.js";
import { MAX_RPC_MESSAGE_BYTES } from "../base/limits.js";
import type { Services } from "../base/services.js";
import { discardRest } from "../http/body.js";
import { closeWithConnection } from "../http/node-internals.js";
import { countUnread } from "../http/unread-answers.js";
import { type Arrival, arrive } from "./call/admission.js";
import {
  CALL,
  type Call,
  operationOf,
  RPC_HEADERS,
  unreadableAnswer,
  wasUnreadable,
} from "./call/call.js";
import { COMPRESSIONS } from "./call/compression.js";
import {
  createMethodSerializationLookup,
  toUniversalRequest,
  type UniversalHandler,
  type UniversalServerRequest,
  type UniversalServerResponse,
  validateUniversalHandlerOptions,
} from "./call/connect-internals.js";
import { postponeConnectTimer } from "./call/deadline.js";
import { admitRpc } from "./call/request-body.js";
import { relayed } from "./call/stream-relay.js";
import { ShortPath, type UnaryMethod } from "./fast/short-path.js";
import { healthService } from "./methods/health.js";
import { logService } from "./methods/log-service.js";
import { phonebookService } from "./methods/phonebook-service.js";
import { reflectionService } from "./methods/reflection.js";

type RpcHandler = (request: Request, response: Response) => Promise<void>;

const SERVED = [PhonebookService, LogService, Health, ServerReflection];

const OPTIONS = validateUniversalHandlerOptions({
  readMaxBytes: MAX_RPC_MESSAGE_BYTES,
  acceptCompression: COMPRESSIONS,
  // Keys and signatures do not compress, so answers are never compressed.
  compressMinBytes: Number.MAX_SAFE_INTEGER,
});

/** A handler for each method, by URL path, and the short path that the router tries first. */
export function createRpcHandlers(services: Services): {
  rpcs: Map<string, RpcHandler>;
  shortPath: ShortPath;
} {
  const implementations: [DescService, object][] = [
    [PhonebookService, phonebookService(services)],
    [LogService, logService(services)],
    [Health, healthService(services, SERVED)],
    [ServerReflection, reflectionService(SERVED)],
  ];
  const rpcs = new Map<string, RpcHandler>();
  const unary = new Map<string, UnaryMethod>();
  for (const [service, implementation] of implementations) {
    // Only reflection, which echoes its requests, has a use for unknown fields.
    const binaryOptions = { readUnknownFields: service === ServerReflection };
    const router = createConnectRouter({ ...OPTIONS, binaryOptions });
    for (const handler of router.service(service, implementation).handlers) {
      const { method, requestPath } = handler;
      const serve = (
        request: Request,
        response: Response,
        arrival = arrive(services, request, method),
      ): Promise<void> => serveRpc(services, handler, request, response, arrival);
      rpcs.set(requestPath, serve);
      // Older tools ask for reflection as "v1alpha", which has the same messages.
      rpcs.set(requestPath.replace("reflection.v1.", "reflection.v1alpha."), serve);
      if (method.methodKind !== "unary") continue;
      unary.set(requestPath, {
        method,
        codecs: createMethodSerializationLookup(method, binaryOptions, undefined, OPTIONS),
        handle: Reflect.get(implementation, method.localName),
        serveWithConnect: serve,
      });
    }
  }
  return { rpcs, shortPath: new ShortPath(services, unary) };
}

/** Serves one call through the Connect library. */
async function serveRpc(
  services: Services,
  handler: UniversalHandler,
  request: Request,
  response: Response,
  arrival: Arrival,
): Promise<void> {
  const { method } = handler;
  const call: Call = { request, deadline: arrival.deadline, reached: false };
  let universal: UniversalServerRequest;
  try {
    const values = createContextValues().set(CALL, call);
    universal = toUniversalRequest(request, response, values);
  } catch {
    // This early answer skips the rate limit's delay, so its cost is recorded as a debt.
    if (arrival.refusal) arrival.admission.owe(1);
    return sendText(response, 400, "the request's target or headers are malformed");
  }
  closeWithConnection(request, response);
  for (const [name, value] of Object.entries(RPC_HEADERS)) response.setHeader(name, value);

  postponeConnectTimer(universal.header, call.deadline);
  const admitted = await admitRpc(handler, universal, arrival, (refusal) => {
    services.telemetry.finished("rpc", operationOf(method), arrival.startedAt, refusal);
    if (method.methodKind !== "unary") discardRest(request, response);
  });
  const answer = await handler(admitted).catch(() => undefined);
  if (!call.reached && method.methodKind === "unary") discardRest(request, response);
  if (!answer || wasUnreadable(call, answer.status)) {
    const [status, headers, body] = unreadableAnswer();
    return send(response, status, headers, body);
  }
  const sent =
    method.methodKind === "unary"
      ? counted(request, response, answer)
      : await relayed(call, answer);
  // Not awaited, because a suspended function keeps its variables in memory for as long as a stream
  // is open. It fails only when the caller has gone.
  return universalResponseToNodeResponse(sent, response).catch(() => {});
}

/** A unary call's answer, counted while it waits for an HTTP/2 reader. */
function counted(
  { socket }: Request,
  response: Response,
  answer: UniversalServerResponse,
): UniversalServerResponse {
  if (!("stream" in response) || !answer.body) return answer;
  const { stream } = response;
  async function* count(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunks) {
      countUnread(socket, stream, chunk.length);
      yield chunk;
    }
  }
  return { ...answer, body: count(answer.body) };
}
