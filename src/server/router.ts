// server/ puts the phonebook on the network: http/ has the transport, routes/ the plain HTTP
// routes, rpc/ Connect and gRPC, and dns/ the DNS zone. They translate requests and enforce limits
// on connections and messages. Every rule about names is in phonebook/, so all interfaces agree.
//
// This file sends each HTTP request to its route. All but /healthz are first charged to the
// caller's rate limit.

import type { ArrivalKind } from "../phonebook/limits/arrivals.js";
import {
  type Handler,
  isRead,
  type Request,
  type Response,
  refuseMethod,
  sendError,
  sendPreflight,
  sendText,
} from "./base/exchange.js";
import { Admission, type Services } from "./base/services.js";
import type { Interface } from "./base/telemetry.js";
import { discardRest, hasBody } from "./http/body.js";
import type { Shortcut } from "./http/raw-stream.js";
import { matchFilePath, parseTarget, type Target } from "./http/request-path.js";
import { serveAdd } from "./routes/hkp-add.js";
import { serveLookup } from "./routes/hkp-lookup.js";
import { isLogPath, serveLogFile } from "./routes/log-files.js";
import { serveOpenApi } from "./routes/openapi.js";
import { namePageFor, type Pages } from "./routes/pages.js";
import { serveFile } from "./routes/rest.js";
import { createRpcHandlers } from "./rpc/adapter.js";
import { isMethodPath, protocolOf, refuseUnknownMethod } from "./rpc/unknown-method.js";

type Route = (request: Request, response: Response, query: string) => void | Promise<void>;

/** The allowance that a request is charged to, and its labels in the metrics if it is refused. */
type Metering = [kind: ArrivalKind, via: Interface, operation: string];

const OTHER: Metering = ["others", "http", "other"];
const LOG_METERING: Metering = ["reads", "rest", "log"];
const FILE_METERING = new Map<string | undefined, Metering>([
  ["GET", ["reads", "rest", "get"]],
  ["HEAD", ["reads", "rest", "get"]],
  ["POST", ["checks", "rest", "put"]],
  ["DELETE", ["checks", "rest", "delete"]],
]);
const PATH_METERING = new Map<string, Metering>([
  ["/readyz", ["probes", "http", "ready"]],
  ["/pks/lookup", ["reads", "hkp", "lookup"]],
  ["/pks/add", ["checks", "hkp", "add"]],
]);

/** `shortcut` is offered each HTTP/2 stream first, and `handler` gets all other requests. */
export function createRouter(
  services: Services,
  pages: Pages,
): { handler: Handler; shortcut: Shortcut } {
  const { rpcs, shortPath } = createRpcHandlers(services);
  const routes = new Map<string, Route>([
    ...[...pages].map(([path, page]): [string, Route] => [path, readOnly(page)]),
    ...fixedRoutes(services),
  ]);

  const dispatch = (request: Request, response: Response): void | Promise<void> => {
    if (shortPath.takeHttp1(request, response)) return;
    const { path, query } = parseTarget(request.url ?? "");
    const match = matchFilePath(path);
    const rpc = !match && request.method !== "OPTIONS" && rpcs.get(path);
    // A call is charged by its adapter, which can refuse it in the caller's protocol.
    if (rpc) return rpc(request, response);
    const protocol = !match && !routes.has(path) && protocolOf(request, { path, query });
    if (protocol) return refuseUnknownMethod(services, request, response, protocol);
    const metering = match ? (FILE_METERING.get(request.method) ?? OTHER) : meteringOf(path);
    // Answering a liveness probe costs less than refusing it.
    const refused = path !== "/healthz" && charge(services, metering, request, response);
    const answered =
      refused ||
      (match
        ? serveFile(services, request, response, match.segment, match.file)
        : serveOther(request, response, { path, query }));
    if (!hasBody(request)) return answered;
    return Promise.resolve(answered).then(() => discardRest(request, response));
  };

  const serveOther = (
    request: Request,
    response: Response,
    { path, query }: Target,
  ): void | Promise<void> => {
    if (request.method === "OPTIONS" && isMethodPath(path)) return preflightRpc(request, response);
    if (isLogPath(path)) return serveLogFile(services, request, response, path);
    return (routes.get(path) ?? notFound)(request, response, query);
  };

  const handler: Handler = async (request, response) => {
    try {
      await dispatch(request, response);
    } catch (error) {
      services.telemetry.bug(error);
      response.destroy();
    }
  };
  return { handler, shortcut: (raw) => shortPath.takeHttp2(raw) };
}

/** The paths with no variable part that /openapi.json has to describe. */
export function fixedRoutes(services: Services): [string, Route][] {
  return [
    ["/healthz", readOnly((_request, response) => sendText(response, 200, "ok"))],
    ["/readyz", readOnly((_request, response) => serveReadiness(services, response))],
    ["/pks/lookup", readOnly((...exchange) => serveLookup(services, ...exchange))],
    ["/pks/add", (request, response) => serveAdd(services, request, response)],
    ["/openapi.json", readOnly(serveOpenApi)],
  ];
}

function meteringOf(path: string): Metering {
  return PATH_METERING.get(path) ?? (isLogPath(path) ? LOG_METERING : OTHER);
}

/** Returns nothing if the request may go on, and otherwise answers it. */
function charge(
  services: Services,
  [kind, via, operation]: Metering,
  request: Request,
  response: Response,
): Promise<void> | undefined {
  const refused = new Admission(services, request, kind).charge();
  if (!refused) return undefined;
  const startedAt = performance.now();
  return refused.catch((refusal) => {
    sendError(response, refusal);
    services.telemetry.finished(via, operation, startedAt, refusal);
  });
}

function preflightRpc(request: Request, response: Response): void {
  sendPreflight(request, response, "GET, POST, OPTIONS");
}

function readOnly(route: Route): Route {
  return (request, response, query) =>
    isRead(request) ? route(request, response, query) : refuseMethod(response, "GET, HEAD");
}

function serveReadiness({ phonebook }: Services, response: Response): Promise<void> {
  return phonebook.readiness.check().then(
    () => sendText(response, 200, "ready"),
    (error) => sendError(response, error),
  );
}

function notFound(request: Request, response: Response): void {
  const location = namePageFor(request);
  if (location) {
    sendText(response, 302, `see ${location}`, { location });
    return;
  }
  sendText(
    response,
    404,
    "there is nothing at this path; use /<name>/key, /<name>/pki or /<name>/gua, with a / in the name as %2F",
  );
}
