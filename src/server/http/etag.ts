import { hash } from "node:crypto";
import type { Request } from "./exchange.js";

/** From the content alone, so it is the same on every server and after a restore. */
export function etagOf(content: Uint8Array): string {
  return `"${hash("sha256", content, "base64url")}"`;
}

export function isCached(request: Request, etag: string): boolean {
  const known = request.headers["if-none-match"];
  return known !== undefined && (known === "*" || known.includes(etag));
}
