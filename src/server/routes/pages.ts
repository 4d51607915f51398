// Serves the built web pages, and redirects a browser from `/<name>` to the lookup page.

import { readdirSync, readFileSync } from "node:fs";
import { extname } from "node:path";
import { gzipSync } from "node:zlib";
import Negotiator from "negotiator";
import { packagePath } from "../../package-root.js";
import type { Challenge } from "../../phonebook/captcha/captcha.js";
import { type Handler, isRead, type Request, send, sendError } from "../base/exchange.js";
import { etagOf, isCached } from "../http/etag.js";
import { decodeSegment, parseTarget } from "../http/request-path.js";

export type Pages = Map<string, Handler>;

const TYPES: Record<string, string> = {
  ".html": "text/html; charset=utf-8",
  ".js": "text/javascript; charset=utf-8",
  ".css": "text/css; charset=utf-8",
  ".svg": "image/svg+xml",
};

/** The only other origins that a page may reach, and only if the operator chose that CAPTCHA. */
const CAPTCHA_ORIGINS: Record<Challenge["provider"], string> = {
  altcha: "",
  turnstile: " https://challenges.cloudflare.com",
  hcaptcha: " https://hcaptcha.com https://*.hcaptcha.com",
};

/** The built pages and their assets, by path. Nothing else on the disk can be reached. */
export function loadPages(captcha: Challenge["provider"], isInviteOnly: boolean): Pages {
  const pages: Pages = new Map();
  for (const file of readdirSync(packagePath("dist/web"))) {
    const policy = contentSecurityPolicy(file === "prov.html" ? CAPTCHA_ORIGINS[captcha] : "");
    let content = readFileSync(packagePath("dist/web", file));
    // So that the page asks for the token from the start, before anyone has made a key.
    if (isInviteOnly && file === "prov.html")
      content = Buffer.from(`${content}`.replace("<body>", "<body data-invite-only>"));
    pages.set(file === "index.html" ? "/" : `/${file}`, staticFile(file, content, policy));
  }
  return pages;
}

function contentSecurityPolicy(others: string): string {
  return [
    "default-src 'none'",
    `script-src 'self'${others}`,
    `style-src 'self'${others}`,
    `connect-src 'self'${others}`,
    others ? `frame-src${others}` : "require-trusted-types-for 'script'",
    "img-src 'self'",
    "base-uri 'none'",
    "form-action 'self'",
    "frame-ancestors 'none'",
  ].join("; ");
}

function staticFile(file: string, plain: Buffer, policy: string): Handler {
  // The policy is part of the tag: a browser keeps the cached one after a 304 from a proxy.
  const etag = `W/${etagOf(Buffer.concat([plain, Buffer.from(policy)]))}`;
  let gzipped: Buffer | undefined;
  const headers = {
    "content-type": TYPES[extname(file)] ?? "application/octet-stream",
    "content-security-policy": policy,
    "x-content-type-options": "nosniff",
    "referrer-policy": "strict-origin",
    "cache-control": "no-cache",
    vary: "Accept-Encoding",
    etag,
  };
  return (request, response) => {
    try {
      if (isCached(request, etag)) return send(response, 304, headers);
    } catch (refusal) {
      return sendError(response, refusal);
    }
    if (!prefersGzip(request)) {
      return send(response, 200, { ...headers, "content-length": plain.length }, plain);
    }
    gzipped ??= gzipSync(plain, { level: 9 });
    const encoding = { "content-encoding": "gzip", "content-length": gzipped.length };
    send(response, 200, { ...headers, ...encoding }, gzipped);
  };
}

function prefersGzip({ headers }: Request): boolean {
  // RFC 9110 makes "x-gzip" another name for it.
  const accepted = String(headers["accept-encoding"] ?? "").replace(/\bx-gzip\b/gi, "gzip");
  const negotiator = new Negotiator({ headers: { "accept-encoding": accepted } });
  const [best] = negotiator.encodings(["gzip", "identity"]);
  return best === "gzip";
}

/**
 * Where `/alice` or `/alice/` leads a browser. The name goes into the query alone, so the answer
 * never leaves this server, and it is relative, so it holds behind a proxy's path prefix.
 */
export function namePageFor(request: Request): string | undefined {
  const [, segment, slash] = /^\/([^/]+)(\/?)$/.exec(parseTarget(request.url ?? "").path) ?? [];
  if (!segment || !isRead(request) || !asksForHtml(request)) return undefined;
  try {
    return `${slash ? ".." : "."}/?${new URLSearchParams({ name: decodeSegment(segment) })}`;
  } catch {
    return undefined;
  }
}

/** A wildcard does not count: programs send one, and would mistake the page for a file. */
function asksForHtml({ headers: { accept } }: Request): boolean {
  const types = new Negotiator({ headers: { accept } }).mediaTypes();
  return types.some((type) => type.toLowerCase() === "text/html");
}
