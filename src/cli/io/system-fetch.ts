import type { Dispatcher } from "undici";
import { ANY_FAMILY } from "../../peer/net/any-family.js";
import { systemTrust, unknownIssuerIn, withCertificateAdvice } from "../../peer/net/authorities.js";
import { proxyFailure, proxyFor, type WebProxy } from "../../peer/net/proxy.js";

/** A proxy that says nothing would otherwise keep the process alive for minutes. */
const TUNNEL_TIMEOUT_MS = 10_000;

const dispatchers = new Map<string, Dispatcher>();

/**
 * `fetch` that honours the system's proxy and certificate authorities. Loading what they need takes
 * as long as a whole command, so `plain` serves every origin that needs neither.
 */
export function systemFetch(plain: typeof fetch): typeof fetch {
  return async (input, init) => {
    const url = new URL(input instanceof Request ? input.url : input);
    const proxy = proxyFor(url);
    if (!proxy && !dispatchers.has(url.origin)) {
      try {
        return await plain(input, init);
      } catch (error) {
        // The lookup or the handshake failed, so nothing was sent, and no write is made twice.
        if (!unknownIssuerIn(error) && !isLostLocalhost(url, error)) throw error;
      }
    }
    const undici = await import("undici");
    const dispatcher = dispatchers.get(url.origin) ?? dispatcherFor(undici, url, proxy);
    dispatchers.set(url.origin, dispatcher);
    try {
      return (await undici.fetch(url, { ...(init as object), dispatcher })) as unknown as Response;
    } catch (error) {
      if (!proxy || unknownIssuerIn(error) || init?.signal?.aborted)
        throw withCertificateAdvice(error);
      throw proxyFailure(proxy, error);
    }
  };
}

function isLostLocalhost({ hostname }: URL, error: unknown): boolean {
  const { cause } = error as { cause?: NodeJS.ErrnoException };
  return hostname === "localhost" && cause?.syscall === "getaddrinfo";
}

function dispatcherFor(undici: typeof import("undici"), url: URL, proxy?: WebProxy): Dispatcher {
  const usesTls = [url.origin, proxy?.origin].some((origin) => origin?.startsWith("https:"));
  const connect = { ...ANY_FAMILY, ...(usesTls && { secureContext: systemTrust() }) };
  if (!proxy) return new undici.Agent({ connect });
  return new undici.ProxyAgent({
    uri: proxy.origin,
    token: proxy.authorization,
    requestTls: connect,
    proxyTls: connect,
    // Proxies usually allow tunnels to port 443 only.
    proxyTunnel: false,
    clientFactory: (origin, options) =>
      new undici.Pool(origin, { ...options, headersTimeout: TUNNEL_TIMEOUT_MS }),
  });
}
