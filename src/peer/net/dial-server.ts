// Opens a connection to a web server for a protocol that `fetch` cannot speak, through the same
// proxy and with the same certificate authorities as the command's other requests.

import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { request } from "node:http";
import { connect, isIP, type Socket } from "node:net";
import { connect as connectTls, type SecureContext } from "node:tls";
import { sleep } from "../../client/net/connection.js";
import { ANY_FAMILY } from "./any-family.js";
import { systemTrust, unknownIssuerIn, withCertificateAdvice } from "./authorities.js";
import { bareHostOf, proxyFailure, proxyFor, type WebProxy } from "./proxy.js";

const NEXT_ADDRESS_MS = 250;

/** Origins whose certificate Node's own authorities do not cover. */
const needSystemTrust = new Set<string>();

/** `signal` ends the attempt, and has no effect on the connection once that is made. */
export async function dialServer(
  url: URL,
  signal: AbortSignal,
  firstFamily?: 4 | 6,
): Promise<{ socket: Socket; isProxied: boolean }> {
  const proxy = proxyFor(url);
  const usesSystemTrust = proxy !== undefined || needSystemTrust.has(url.origin);
  try {
    const tcp = await (proxy ? tunnel(proxy, url, signal) : dialTcp(url, signal, firstFamily));
    const socket = await secure(tcp, url, usesSystemTrust ? systemTrust : undefined, signal);
    return { socket, isProxied: proxy !== undefined };
  } catch (error) {
    if (usesSystemTrust || !unknownIssuerIn(error)) throw withCertificateAdvice(error);
    needSystemTrust.add(url.origin);
    return dialServer(url, signal, firstFamily);
  }
}

/**
 * Tries the host's addresses in staggered order, as Node does only without `localAddress`. We need
 * that: a port can be dialled from again only if its first connection bound it.
 */
async function dialTcp(url: URL, signal: AbortSignal, firstFamily?: 4 | 6): Promise<Socket> {
  signal.throwIfAborted();
  const addresses = await Promise.race([
    lookup(bareHostOf(url), { ...ANY_FAMILY, all: true }),
    once(signal, "abort").then<never>(() => Promise.reject(signal.reason)),
  ]);
  const first = addresses.filter(({ family }) => family === (firstFamily ?? addresses[0]?.family));
  const other = addresses.filter((address) => !first.includes(address));
  const alternating = addresses.flatMap((_, at) => [first[at] ?? [], other[at] ?? []].flat());
  const sockets: Socket[] = [];
  const attempts: Promise<Socket>[] = [];
  let winner: Socket | undefined;
  try {
    for (const { address, family } of alternating) {
      signal.throwIfAborted();
      const localAddress = family === 6 ? "::" : "0.0.0.0";
      const socket = connect({ host: address, port: portOf(url), localAddress, noDelay: true });
      sockets.push(socket.on("error", () => {}));
      attempts.push(once(socket, "connect", { signal }).then(() => socket));
      const early = await Promise.race([
        Promise.any(attempts).catch(() => {}),
        sleep(NEXT_ADDRESS_MS),
      ]);
      if (early) break;
    }
    winner = await Promise.any(attempts).catch<never>((all: AggregateError) =>
      Promise.reject(all.errors[0]),
    );
    return winner;
  } finally {
    for (const socket of sockets) if (socket !== winner) socket.destroy();
  }
}

async function secure(
  socket: Socket,
  url: URL,
  trust: (() => SecureContext) | undefined,
  signal: AbortSignal,
): Promise<Socket> {
  if (url.protocol !== "https:") return socket;
  const host = bareHostOf(url);
  const secured = connectTls({
    socket,
    host,
    servername: isIP(host) ? undefined : host,
    ALPNProtocols: ["http/1.1"],
    secureContext: trust?.(),
  }).on("error", () => {});
  try {
    await once(secured, "secureConnect", { signal });
    return secured;
  } catch (error) {
    secured.destroy();
    throw error;
  }
}

async function tunnel(proxy: WebProxy, target: URL, signal: AbortSignal): Promise<Socket> {
  const url = new URL(proxy.origin);
  const authority = `${target.hostname}:${portOf(target)}`;
  let socket: Socket | undefined;
  try {
    socket = await secure(await dialTcp(url, signal), url, systemTrust, signal);
    const asked = request({
      createConnection: () => socket,
      method: "CONNECT",
      path: authority,
      headers: {
        host: authority,
        ...(proxy.authorization && { "proxy-authorization": proxy.authorization }),
      },
    }).on("error", () => {});
    const [{ statusCode }] = await once(asked.end(), "connect", { signal });
    if (statusCode >= 200 && statusCode < 300) return socket;
    throw new Error(`Proxy response (${statusCode})`);
  } catch (error) {
    socket?.destroy();
    throw unknownIssuerIn(error) ? error : proxyFailure(proxy, error);
  }
}

export function portOf({ port, protocol }: URL): number {
  return Number(port || (protocol === "https:" ? 443 : 80));
}
