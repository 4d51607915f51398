import Negotiator from "negotiator";
import { isRead, type Request } from "./http/exchange.js";
import { decodeSegment, parseTarget } from "./http/request-path.js";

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

/** By name: programs accept anything, and a page would pass for the file that they wanted. */
function asksForHtml({ headers: { accept } }: Request): boolean {
  const types = new Negotiator({ headers: { accept } }).mediaTypes();
  return types.some((type) => type.toLowerCase() === "text/html");
}
