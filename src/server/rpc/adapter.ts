import { type ConnectRouter, createConnectRouter, createContextValues } from "@connectrpc/connect";
import type {
  UniversalHandler,
  UniversalServerRequest,
  UniversalServerResponse,
} from "@connectrpc/connect/protocol";
import {
  universalRequestFromNodeRequest,
  universalResponseToNodeResponse,
} from "@connectrpc/connect-node";
import { LogService } from "../../../gen/densys/v1/log_pb.js";
import { PhonebookService } from "../../../gen/densys/v1/phonebook_pb.js";
import { Health } from "../../../gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../../gen/grpc/reflection/v1/reflection_pb.js";
import { Admission } from "../admission.js";
import { discardRest } from "../http/body.js";
import { type Request, type Response, sendText } from "../http/exchange.js";
import { MAX_RPC_MESSAGE_BYTES } from "../limits.js";
import type { Services } from "../services.js";
import { arrivalKindOf } from "./bounds.js";
import { CALL, type Call, operationOf, RPC_HEADERS } from "./call.js";
import { COMPRESSIONS } from "./compression.js";
import { clampDeadline } from "./deadline.js";
import { healthService } from "./health.js";
import { admitRpc } from "./intake.js";
import { logService } from "./log-service.js";
import { reflectionService } from "./reflection.js";
import { phonebookService } from "./service.js";
import { relayed } from "./stream-relay.js";

type RpcHandler = (request: Request, response: Response) => Promise<void>;

const SERVED = [PhonebookService, LogService, Health, ServerReflection];

/** Connect, gRPC and gRPC-Web handlers, by path. */
export function createRpcHandlers(services: Services): Map<string, RpcHandler> {
  const handlers = new Map<string, RpcHandler>();
  for (const handler of createRouter(services).handlers) {
    const serve: RpcHandler = (request, response) => serveRpc(services, handler, request, response);
    handlers.set(handler.requestPath, serve);
    // Older tools know reflection by its first name. The messages are the same.
    handlers.set(handler.requestPath.replace("reflection.v1.", "reflection.v1alpha."), serve);
  }
  return handlers;
}

function createRouter(services: Services): ConnectRouter {
  const options = {
    readMaxBytes: MAX_RPC_MESSAGE_BYTES,
    acceptCompression: COMPRESSIONS,
    // Keys and signatures do not compress, so answers are never compressed.
    compressMinBytes: Number.MAX_SAFE_INTEGER,
  };
  // Only reflection, which echoes its requests, has a use for unknown fields.
  const binaryOptions = { readUnknownFields: false };
  return createConnectRouter(options)
    .service(PhonebookService, phonebookService(services), { binaryOptions })
    .service(LogService, logService(services), { binaryOptions })
    .service(Health, healthService(services, SERVED), { binaryOptions })
    .service(ServerReflection, reflectionService(SERVED));
}

async function serveRpc(
  services: Services,
  handler: UniversalHandler,
  request: Request,
  response: Response,
): Promise<void> {
  const { method } = handler;
  const startedAt = performance.now();
  const admission = new Admission(services, request, arrivalKindOf(method));
  const call: Call = { request, reached: false };
  // Connect needs a host to make a URL of, and we use neither. Node 20's HTTP/2 client sends an
  // IPv6 one without brackets, which would not parse.
  Object.defineProperty(request, "authority", { value: "densys" });
  let universal: UniversalServerRequest;
  try {
    const values = createContextValues().set(CALL, call);
    universal = universalRequestFromNodeRequest(request, response, undefined, values);
  } catch {
    admission.owe(1);
    return sendText(response, 400, "the request's target or headers are malformed");
  }
  // Connect's own iterator destroys a request that it leaves, which then cannot be drained.
  if (!("stream" in request)) {
    universal = { ...universal, body: request.iterator({ destroyOnReturn: false }) };
  }
  closeWithConnection(request, response);
  for (const [name, value] of Object.entries(RPC_HEADERS)) response.setHeader(name, value);

  clampDeadline(universal.header);
  const admitted = await admitRpc(handler, universal, admission, (refusal) => {
    services.telemetry.finished("rpc", operationOf(method), startedAt, refusal);
    if (method.methodKind !== "unary") discardRest(request, response);
  });
  const answer = await handler(admitted).catch(() => undefined);
  // Connect calls it an internal error when it cannot read a request, but the fault is the caller's.
  const unreadable = !answer || (answer.status === 500 && !call.reached);
  if (!call.reached && method.methodKind === "unary") discardRest(request, response);
  const sent = unreadable ? malformed() : await relayed(call, answer);
  // This fails only when the caller has gone. Awaiting it would keep all of the above in memory.
  return universalResponseToNodeResponse(sent, response).catch(() => {});
}

/** A pipelined HTTP/1.1 response that still awaits its turn is not told when the caller leaves. */
function closeWithConnection({ socket }: Request, response: Response): void {
  if ("stream" in response || response.socket) return;
  const close = (): void => void response.emit("close");
  socket.setMaxListeners(0).once("close", close);
  response.once("socket", () => socket.off("close", close));
}

function malformed(): UniversalServerResponse {
  const message = "the request is not a well-formed message; encode it as its Content-Type says";
  async function* body(): AsyncGenerator<Uint8Array> {
    yield Buffer.from(JSON.stringify({ code: "invalid_argument", message }));
  }
  return { status: 400, header: new Headers({ "content-type": "application/json" }), body: body() };
}
