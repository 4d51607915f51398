// Conditional requests, in the order of RFC 9110, section 13.2.2. Nothing here has a date of last
// change, so conditions on dates do not apply.

import { hash } from "node:crypto";
import type { Precondition } from "../../phonebook/write/authorize.js";
import { DensysError, type Refusal } from "../../protocol/base/errors.js";
import type { Request } from "../base/exchange.js";

/** From the content alone, so it is the same on every server and after a restore. */
export function etagOf(content: Uint8Array): string {
  return `"${hash("sha256", content, "base64url")}"`;
}

/** For a read: whether to answer 304. Throws if If-Match fails. */
export function isCached(request: Request, etag: string): boolean {
  checkIfMatch(request, etag);
  return isExcluded(request, etag);
}

/** For a write: what its headers demand of the stored file, if anything. */
export function preconditionOf(request: Request): Precondition | undefined {
  const { headers } = request;
  if (headers["if-match"] === undefined && headers["if-none-match"] === undefined) return undefined;
  return (stored) => {
    const etag = stored ? etagOf(stored) : undefined;
    checkIfMatch(request, etag);
    if (etag && isExcluded(request, etag)) throw failed("If-None-Match rules out the stored file");
  };
}

function checkIfMatch(request: Request, etag: string | undefined): void {
  const tags = tagsIn(request, "if-match");
  if (!tags) return;
  if (!etag) throw failed("If-Match asks for a stored file, and there is none");
  if (tags.includes("*") || (tags.includes(etag) && etag === strong(etag))) return;
  throw failed("If-Match does not hold the file's present ETag, in quotes and without W/");
}

function isExcluded(request: Request, etag: string): boolean {
  const tags = tagsIn(request, "if-none-match") ?? [];
  return tags.some((tag) => tag === "*" || strong(tag) === strong(etag));
}

function strong(etag: string): string {
  return etag.replace(/^W\//, "");
}

/** From the raw headers, because Node's HTTP/2 keeps only the first of several such lines. */
function tagsIn({ headers, rawHeaders }: Request, name: string): string[] | undefined {
  if (headers[name] === undefined) return undefined;
  return rawHeaders
    .filter((_value, index) => index % 2 === 1 && rawHeaders[index - 1]?.toLowerCase() === name)
    .flatMap((line) => line.match(/(?:W\/)?"[^"]*"|[^\s,]+/g) ?? []);
}

function failed(why: string): Refusal {
  return new DensysError("precondition_failed", `${why}; get the file again and decide afresh`);
}
