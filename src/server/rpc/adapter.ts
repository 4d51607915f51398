import type { DescService } from "@bufbuild/protobuf";
import { createConnectRouter, createContextValues } from "@connectrpc/connect";
import {
  createMethodSerializationLookup,
  type UniversalHandler,
  type UniversalServerRequest,
  validateUniversalHandlerOptions,
} from "@connectrpc/connect/protocol";
import {
  universalRequestFromNodeRequest,
  universalResponseToNodeResponse,
} from "@connectrpc/connect-node";
import { LogService } from "../../../gen/densys/v1/log_pb.js";
import { PhonebookService } from "../../../gen/densys/v1/phonebook_pb.js";
import { Health } from "../../../gen/grpc/health/v1/health_pb.js";
import { ServerReflection } from "../../../gen/grpc/reflection/v1/reflection_pb.js";
import { type Request, type Response, send, sendText } from "../base/exchange.js";
import { MAX_RPC_MESSAGE_BYTES } from "../base/limits.js";
import type { Services } from "../base/services.js";
import { discardRest } from "../http/body.js";
import { type Arrival, arrive } from "./call/bounds.js";
import { CALL, type Call, malformedMessage, operationOf, RPC_HEADERS } from "./call/call.js";
import { COMPRESSIONS } from "./call/compression.js";
import { admitRpc } from "./call/intake.js";
import { relayed } from "./call/stream-relay.js";
import { connectRefusal } from "./fast/plain-call.js";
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

/** Connect, gRPC and gRPC-Web handlers by path, and the short path to the unary ones. */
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
      // Older tools know reflection by its first name. The messages are the same.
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

async function serveRpc(
  services: Services,
  handler: UniversalHandler,
  request: Request,
  response: Response,
  arrival: Arrival,
): Promise<void> {
  const { method } = handler;
  const call: Call = { request, reached: false };
  // Connect needs a host to make a URL of, and we use neither. Node 20's HTTP/2 client sends an
  // IPv6 one without brackets, which would not parse.
  Object.defineProperty(request, "authority", { value: "densys" });
  let universal: UniversalServerRequest;
  try {
    const values = createContextValues().set(CALL, call);
    universal = universalRequestFromNodeRequest(request, response, undefined, values);
  } catch {
    if (arrival.refusal) arrival.admission.owe(1);
    return sendText(response, 400, "the request's target or headers are malformed");
  }
  // Connect's own iterator destroys a request that it leaves, which then cannot be drained.
  if (!("stream" in request)) {
    universal = { ...universal, body: request.iterator({ destroyOnReturn: false }) };
  }
  closeWithConnection(request, response);
  for (const [name, value] of Object.entries(RPC_HEADERS)) response.setHeader(name, value);

  clampDeadline(universal.header);
  const admitted = await admitRpc(handler, universal, arrival, (refusal) => {
    services.telemetry.finished("rpc", operationOf(method), arrival.startedAt, refusal);
    if (method.methodKind !== "unary") discardRest(request, response);
  });
  const answer = await handler(admitted).catch(() => undefined);
  if (!call.reached && method.methodKind === "unary") discardRest(request, response);
  if (!answer || (answer.status === 500 && !call.reached)) {
    const [status, headers, body] = connectRefusal(malformedMessage());
    return send(response, status, headers, body);
  }
  // This fails only when the caller has gone. Awaiting it would keep all of the above in memory.
  return universalResponseToNodeResponse(await relayed(call, answer), response).catch(() => {});
}

/** A pipelined HTTP/1.1 response that still awaits its turn is not told when the caller leaves. */
function closeWithConnection({ socket }: Request, response: Response): void {
  if ("stream" in response || response.socket) return;
  const close = (): void => void response.emit("close");
  socket.setMaxListeners(0).once("close", close);
  response.once("socket", () => socket.off("close", close));
}

/** 24.8 days. A timer cannot wait longer, and would fire at once. */
const MAX_TIMEOUT_SECONDS = Math.floor((2 ** 31 - 1) / 1000);
/** gRPC's eight digits cannot reach the limit in its smaller units. */
const SECONDS_IN = { H: 3600, M: 60, S: 1 };

/** Shortens a deadline that is too far off. Malformed ones are left for Connect to refuse. */
export function clampDeadline(header: Headers): void {
  const grpc = /^(\d{1,8})([HMS])$/.exec(header.get("grpc-timeout") ?? "");
  if (grpc && Number(grpc[1]) * SECONDS_IN[grpc[2] as "H" | "M" | "S"] > MAX_TIMEOUT_SECONDS) {
    header.set("grpc-timeout", `${MAX_TIMEOUT_SECONDS}S`);
  }
  const connect = header.get("connect-timeout-ms") ?? "";
  if (/^\d{10}$/.test(connect) && Number(connect) > MAX_TIMEOUT_SECONDS * 1000) {
    header.set("connect-timeout-ms", `${MAX_TIMEOUT_SECONDS}000`);
  }
}
