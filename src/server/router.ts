import { serveHkp } from "./hkp.js";
import {
  type Handler,
  isRead,
  type Request,
  type Response,
  refuseMethod,
  sendError,
  sendText,
} from "./http/exchange.js";
import { matchFilePath, parseTarget } from "./http/request-path.js";
import type { Pages } from "./pages.js";
import { serveFile } from "./rest.js";
import { createRpcHandlers } from "./rpc/adapter.js";
import type { Services } from "./services.js";

type Route = (request: Request, response: Response, query: string) => void | Promise<void>;

/** Sends each HTTP request to the adapter for its path. */
export function createRouter(services: Services, pages: Pages): Handler {
  const routes = new Map<string, Route>([
    ...createRpcHandlers(services),
    ...[...pages].map(([path, page]): [string, Route] => [path, readOnly(page)]),
    ["/healthz", readOnly((_request, response) => sendText(response, 200, "ok"))],
    ["/readyz", readOnly((_request, response) => serveReadiness(services, response))],
    ["/pks/lookup", readOnly((...exchange) => serveHkp(services, ...exchange))],
    ["/pks/add", (_request, response) => sendText(response, 405, READ_ONLY, { allow: "" })],
  ]);

  const dispatch = (request: Request, response: Response): void | Promise<void> => {
    const { path, query } = parseTarget(request.url ?? "");
    const match = matchFilePath(path);
    if (match) return serveFile(services, request, response, match.segment, match.file);
    return (routes.get(path) ?? notFound)(request, response, query);
  };

  return async (request, response) => {
    try {
      await dispatch(request, response);
    } catch (error) {
      services.telemetry.bug(error);
      response.destroy();
    }
  };
}

const READ_ONLY = "this keyserver is read-only; POST the key to /<name>/pki";

function readOnly(route: Route): Route {
  return (request, response, query) =>
    isRead(request) ? route(request, response, query) : refuseMethod(response, "GET, HEAD");
}

function serveReadiness({ phonebook }: Services, response: Response): Promise<void> {
  return phonebook.checkDatabase().then(
    () => sendText(response, 200, "ready"),
    (error) => sendError(response, error),
  );
}

function notFound(_request: Request, response: Response): void {
  sendText(
    response,
    404,
    "there is nothing at this path; use /<name>/key, /<name>/pki or /<name>/gua, with a / in the name as %2F",
  );
}
