// peer/net/ deals with this machine's network: source addresses, routes, proxies and certificate
// authorities. This file finds an IPv6 route to the server, and sends requests from exactly its
// source address, or says why there is none.

import { execFile } from "node:child_process";
import { lookup } from "node:dns/promises";
import { isIPv4 } from "node:net";
import { promisify } from "node:util";
import type { Transport } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { MAX_ANSWER_BYTES } from "../../client/net/bounded-fetch.js";
import { hasCode, messageOf } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { withCertificateAdvice } from "./authorities.js";
import { bestRoute, type Route, requestOptionsFor } from "./probe.js";
import { bareHostOf, proxyVariableFor } from "./proxy.js";
import {
  chooseSource,
  interfaceOf,
  isGlobal,
  noRoute,
  type SourceChoice,
  sourceToward,
} from "./source-address.js";

/** A way to whichever of the server's addresses works, from the address that is best for it. */
export async function findRoute(server: string, choice: SourceChoice): Promise<Route> {
  const routes = await routesTo(server, choice);
  const { route, outcome } = await bestRoute(routes);
  if (outcome === "ready" || outcome === "unfit") return route;
  const mismatch = await interfaceMismatchOf(route);
  const variable = proxyVariableFor(new URL(server));
  // A server that is restarting refuses too, and the client knows how to wait for that.
  if (outcome === "refused" && !mismatch && !variable) return route;
  const tried = routes.map(({ serverAddress }) => serverAddress).join(" or ");
  throw noRoute(
    `cannot reach the server at ${tried} from ${route.source}: ${mismatch ?? advice(route, variable)}`,
  );
}

export function transportAlong(route: Route): Transport {
  return createConnectTransport({
    httpVersion: "1.1",
    baseUrl: route.server,
    readMaxBytes: MAX_ANSWER_BYTES,
    nodeOptions: requestOptionsFor(route),
    interceptors: [
      (next) => (request) =>
        next(request).catch((error) => Promise.reject(withCertificateAdvice(error))),
    ],
  });
}

/**
 * Says so if packets leave by another interface than the one that has their source address. Node
 * cannot tie a socket to an interface, so only the routing table can change that.
 */
export async function interfaceMismatchOf({
  serverAddress,
  source,
}: Route): Promise<string | undefined> {
  const own = interfaceOf(source);
  const exit = await exitToward(serverAddress, source);
  if (!own || !exit || exit === own || exit === "lo") return undefined;
  return `this address is on ${quote(own)}, but the system sends its packets out by ${quote(exit)}, as under a full-tunnel VPN; route the server by ${quote(own)}, outside the tunnel, or announce the address of ${quote(exit)}`;
}

/** Only Linux's `ip` knows rules that go by the source. Without it, the usual source is a guide. */
async function exitToward(destination: string, source: string): Promise<string | undefined> {
  try {
    const question = ["-6", "route", "get", destination, "from", source];
    return / dev (\S+)/.exec((await promisify(execFile)("ip", question)).stdout)?.[1];
  } catch {
    return interfaceOf(await sourceToward(destination).catch(() => undefined));
  }
}

function advice({ source, serverAddress }: Route, proxyVariable?: string): string {
  if (proxyVariable)
    return `an address cannot be announced through the proxy in ${proxyVariable}; let this device reach the server directly`;
  if (!isGlobal(source) && isGlobal(serverAddress))
    return "that is not a global address, so answers may have no way back; use an interface that has a global one";
  return "no answer; check that the server is up, and that no firewall drops IPv6 on the way";
}

/** Those from a global address first, since that is the one worth publishing. */
async function routesTo(server: string, choice: SourceChoice): Promise<Route[]> {
  const attempts = await Promise.allSettled(
    (await lookUpServer(server)).map(async (serverAddress) => ({
      server,
      serverAddress,
      source: await chooseSource(serverAddress, choice),
    })),
  );
  const routes = attempts.flatMap((attempt) => ("value" in attempt ? [attempt.value] : []));
  if (routes.length === 0) throw (attempts[0] as PromiseRejectedResult).reason;
  return routes.sort((a, b) => Number(isGlobal(b.source)) - Number(isGlobal(a.source)));
}

async function lookUpServer(server: string): Promise<string[]> {
  const host = bareHostOf(new URL(server));
  if (host === "localhost") return ["::1"];
  if (isIPv4(host))
    throw noRoute(
      `the server ${host} is an IPv4 address; name it by an IPv6 one, or by a host name`,
    );
  try {
    const found = await lookup(host, { family: 6, all: true });
    return [...new Set(found.map(({ address }) => address))];
  } catch (error) {
    if (hasCode(error, "ENOTFOUND"))
      throw noRoute(`the server ${host} has no IPv6 address (AAAA record)`);
    throw noRoute(`cannot look up the server ${host}: ${messageOf(error)}`);
  }
}
