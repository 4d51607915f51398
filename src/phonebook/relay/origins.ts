// A proof names the origin that its client dialled. If we took any origin, another server could
// pass our nonce to one of its own users, and use the answer here. That server would write the
// Host header too, so the header says nothing.

import type { X509Certificate } from "node:crypto";
import { isIP } from "node:net";

/** What the server knows of itself, for one connection. */
export interface Whereabouts {
  /** The origins in its settings. */
  configured: string[];
  /** The certificate that it showed, if it ended TLS itself. */
  certificate: Pick<X509Certificate, "checkHost" | "checkIP"> | undefined;
  /** Where the connection arrived. A proxy's arrives somewhere that its client never dialled. */
  arrivedAt: { address: string; port: number } | undefined;
}

export function isOwnOrigin(origin: string, known: Whereabouts): boolean {
  const { configured, certificate, arrivedAt } = known;
  if (configured.includes(origin)) return true;
  const url = URL.canParse(origin) ? new URL(origin) : undefined;
  if (url?.origin !== origin || !/^https?:$/.test(url.protocol)) return false;
  const host = url.hostname.replace(/^\[|\]$/g, "");
  const isSecure = url.protocol === "https:";
  // A tunnel or a container's published port, on the client's own machine.
  if (configured.length === 0 && isLoopback(host)) return true;
  if (isSecure && certificate) return isCertified(host, certificate);
  if (isSecure || arrivedAt?.port !== Number(url.port || 80)) return false;
  return host === arrivedAt.address || (isLoopback(host) && isLoopback(arrivedAt.address));
}

function isCertified(host: string, certificate: NonNullable<Whereabouts["certificate"]>): boolean {
  if (isIP(host)) return certificate.checkIP(host) !== undefined;
  // To OpenSSL, a leading dot asks for any subdomain.
  return !host.startsWith(".") && certificate.checkHost(host) !== undefined;
}

function isLoopback(host: string): boolean {
  return host === "localhost" || host === "::1" || (isIP(host) === 4 && host.startsWith("127."));
}
