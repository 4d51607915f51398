import { Agent as HttpAgent, request as httpRequest, type RequestOptions } from "node:http";
import { Agent as HttpsAgent, request as httpsRequest } from "node:https";
import { sleep } from "../../client/net/connection.js";
import { hasCode } from "../../protocol/base/errors.js";
import { systemTrust } from "./authorities.js";

/** How this device reaches a server over IPv6. */
export interface Route {
  server: string;
  serverAddress: string;
  source: string;
}

/** A route that is "unfit" leads to a machine, but to no server that is ready there. */
interface Probed {
  route: Route;
  outcome: "ready" | "unfit" | "refused" | "silent";
}

/** RFC 8305's head start for each address over the next. */
const STAGGER_MS = 250;
/** Time for two lost packets to be sent again. */
const PROBE_MS = 4000;

const BEST_FIRST = ["ready", "unfit", "refused", "silent"];

/** Tries the routes side by side. Gives the first that is ready, or else the most promising. */
export async function bestRoute(routes: Route[]): Promise<Probed> {
  const found = new AbortController();
  const probes = routes.map(async (route, index): Promise<Probed> => {
    if (index > 0) await sleep(index * STAGGER_MS, found.signal);
    const outcome = await probe(route, routes.length === 1, found.signal);
    if (outcome === "ready") found.abort();
    return { route, outcome };
  });
  const rank = ({ outcome }: Probed): number => BEST_FIRST.indexOf(outcome);
  return (await Promise.all(probes)).sort((a, b) => rank(a) - rank(b))[0] as Probed;
}

/** A new connection for each request: a kept one would outlive the address that it came from. */
export function requestOptionsFor({ server, serverAddress, source }: Route): RequestOptions {
  return {
    agent: server.startsWith("https:")
      ? new HttpsAgent({ secureContext: systemTrust() })
      : new HttpAgent(),
    localAddress: source,
    family: 6,
    lookup: (_host, _options, found) => found(null, serverAddress, 6),
  };
}

/** With nothing to choose from, it is enough that a connection opens. */
function probe(route: Route, isOnly: boolean, signal: AbortSignal): Promise<Probed["outcome"]> {
  const send = route.server.startsWith("https:") ? httpsRequest : httpRequest;
  return new Promise((resolve) => {
    let outcome: Probed["outcome"] = "silent";
    if (signal.aborted) return resolve(outcome);
    const request = send(`${route.server}/readyz`, { ...requestOptionsFor(route), signal });
    const end = (): void => {
      clearTimeout(timer);
      request.destroy();
      resolve(outcome);
    };
    const timer = setTimeout(end, PROBE_MS);
    request
      .on("socket", (socket) =>
        socket.once("connect", () => {
          outcome = "unfit";
          if (isOnly) end();
        }),
      )
      .on("response", ({ statusCode = 500 }) => {
        // A reverse proxy may keep this path to itself.
        if (statusCode < 500) outcome = "ready";
        end();
      })
      .on("error", (error) => {
        if (hasCode(error, "ECONNREFUSED")) outcome = "refused";
        end();
      });
    if (!isOnly) request.end();
  });
}
