import type { IncomingMessage } from "node:http";
import { isIPv4 } from "node:net";
import ipaddr from "ipaddr.js";
import proxyAddr from "proxy-addr";
import { canonicalIpv6 } from "../../protocol/base/address.js";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import type { Request } from "./exchange.js";

/** Dotted IPv4, also where it came mapped into IPv6, or canonical IPv6 without a zone. */
export function normalizeAddress(text: string): string | undefined {
  if (isIPv4(text)) return text;
  const address = canonicalIpv6(text.replace(/%.*/, ""));
  if (!address?.startsWith("::ffff:")) return address;
  const parsed = ipaddr.IPv6.parse(address);
  return parsed.isIPv4MappedAddress() ? parsed.toIPv4Address().toString() : address;
}

/** As much of a request as tells where it comes from. */
export type Caller = Pick<Request, "headers" | "socket">;

/** Works out where requests come from. */
export class Sources {
  readonly #trusts: ((address: string, hop: number) => boolean) | undefined;
  readonly #peers = new WeakMap<object, string>();

  constructor(trustedProxies: string[]) {
    this.#trusts = trustedProxies.length > 0 ? proxyAddr.compile(trustedProxies) : undefined;
  }

  isProxy(address: string): boolean {
    return this.#trusts?.(address, 0) ?? false;
  }

  /** The peer; behind trusted proxies, the rightmost forwarded address that is not one of them. */
  of(request: Caller): string {
    if (!this.#trusts || !request.headers["x-forwarded-for"]) return this.#peerOf(request);
    const forwarded = proxyAddr(request as IncomingMessage, (hop) =>
      this.isProxy(withoutPort(hop)),
    );
    const address = normalizeAddress(withoutPort(forwarded));
    if (address) return address;
    throw new DensysError(
      "malformed_request",
      `X-Forwarded-For holds ${quote(forwarded ?? "")}, which is not an address; have the proxy append its client's`,
    );
  }

  /** Whether a trusted proxy sent the request on a client's behalf. */
  isForwarded(request: Caller): boolean {
    return Boolean(request.headers["x-forwarded-for"]) && this.isProxy(this.#peerOf(request));
  }

  /** The port that goes with `of`, or 0 if a proxy has not passed it on in X-Real-Port. */
  portOf(request: Caller): number {
    if (!this.isForwarded(request)) return request.socket.remotePort ?? 0;
    const port = Number(request.headers["x-real-port"]);
    return Number.isInteger(port) && port > 0 && port <= 65_535 ? port : 0;
  }

  #peerOf({ socket }: Caller): string {
    let peer = this.#peers.get(socket);
    if (!peer) {
      // A socket that has closed has no address, and nobody will read its answer.
      peer = normalizeAddress(socket.remoteAddress ?? "") ?? "0.0.0.0";
      this.#peers.set(socket, peer);
    }
    return peer;
  }
}

/** Some proxies write "192.0.2.1:443" or "[2001:db8::1]:443". */
function withoutPort(hop = ""): string {
  return hop.replace(/^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$/, "$1$2");
}
