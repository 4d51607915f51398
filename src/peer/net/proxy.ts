// The proxy variables, read as curl reads them.

import { unescape as percentDecode } from "node:querystring";
import ipaddr from "ipaddr.js";
import { messageOf } from "../../protocol/base/errors.js";

export interface WebProxy {
  /** The variable that names it. */
  variable: string;
  /** Holds no credentials, so it can be shown. */
  origin: string;
  /** For the Proxy-Authorization header. */
  authorization?: string;
}

const LOOPBACK = "localhost,127.0.0.0/8,::1,0.0.0.0,::";
const HTTP_OR_BARE = /^(https?:\/\/|(?!.*:\/\/))/i;

/** The variable that sends a request for `target` through a proxy, if one does. */
export function proxyVariableFor(target: URL, env = process.env): string | undefined {
  const own = firstSet(env, `${target.protocol.slice(0, -1)}_proxy`);
  const general = firstSet(env, "all_proxy");
  // Desktops put a SOCKS proxy there, for the programs that can use one.
  const variable = own ?? (general && HTTP_OR_BARE.test(env[general] ?? "") ? general : undefined);
  if (!variable) return undefined;
  const exceptions = `${LOOPBACK},${env.no_proxy || env.NO_PROXY || ""}`.toLowerCase();
  return exceptions.split(/[\s,]+/).some((entry) => covers(entry, target)) ? undefined : variable;
}

export function proxyFor(target: URL, env = process.env): WebProxy | undefined {
  const variable = proxyVariableFor(target, env);
  if (!variable) return undefined;
  const value = (env[variable] as string).trim();
  const text = value.includes("://") ? value : `http://${value}`;
  // An "@" after the host means that a "/", "?" or "#" in the password cut the credentials short.
  if (!HTTP_OR_BARE.test(text) || !URL.canParse(text) || /:\/\/.*[/?#\\].*@/s.test(text)) {
    throw new Error(
      `${variable} is not an HTTP proxy's URL; write it like http://USER:PASSWORD@proxy.example:3128, with special characters percent-encoded, or put ${target.hostname} in NO_PROXY`,
    );
  }
  const { origin, username, password } = new URL(text);
  if (!username && !password) return { variable, origin };
  const credentials = Buffer.from(percentDecode(`${username}:${password}`));
  return { variable, origin, authorization: `Basic ${credentials.toString("base64")}` };
}

/** Says why a request through the proxy failed, and what to check. */
export function proxyFailure({ origin, variable }: WebProxy, error: unknown): Error {
  let cause = error;
  while (cause instanceof Error && cause.cause) cause = cause.cause;
  const status = /^Proxy .*\((\d{3})\)/.exec(messageOf(cause))?.[1];
  const why = status ? `it answers with the status ${status}` : messageOf(cause);
  const advice =
    status === "407"
      ? `check the user and password in ${variable}`
      : `check ${variable}, or put the server in NO_PROXY`;
  return new Error(`no way through the proxy ${origin}: ${why}; ${advice}`);
}

export function bareHostOf({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, "");
}

function firstSet(env: NodeJS.ProcessEnv, name: string): string | undefined {
  return [name, name.toUpperCase()].find((variable) => env[variable]?.trim());
}

/** An entry is "*", a domain with its subdomains, an address or a network, and may have a port. */
function covers(entry: string, target: URL): boolean {
  if (entry === "*") return true;
  const [, bracketed, plain, port] = /^(?:\[(.*)\]|([^:]*))(?::(\d+))?$/.exec(entry) ?? [];
  if (port && port !== (target.port || (target.protocol === "https:" ? "443" : "80"))) return false;
  const pattern = (bracketed ?? plain ?? entry).replace(/^\*?\.|\.$/g, "");
  const host = bareHostOf(target).replace(/\.$/, "");
  if (!ipaddr.isValid(host)) return pattern !== "" && `.${host}`.endsWith(`.${pattern}`);
  const address = ipaddr.parse(host);
  const network = pattern.includes("/")
    ? pattern
    : `${pattern}/${8 * address.toByteArray().length}`;
  if (!ipaddr.isValidCIDR(network)) return false;
  const [start, bits] = ipaddr.parseCIDR(network);
  return start.kind() === address.kind() && address.match(start, bits);
}
