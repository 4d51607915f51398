import {
  type IncomingMessage,
  type OutgoingHttpHeaders,
  type ServerResponse,
  STATUS_CODES,
} from "node:http";
import type { Http2ServerRequest, Http2ServerResponse } from "node:http2";
import type { Duplex } from "node:stream";
import { isRefusal, REASONS } from "../../protocol/errors.js";
import { MAX_HEADER_BYTES } from "../limits.js";

export type Request = IncomingMessage | Http2ServerRequest;
export type Response = ServerResponse | Http2ServerResponse;
export type Handler = (request: Request, response: Response) => void;

export function send(
  response: Response,
  status: number,
  headers: OutgoingHttpHeaders,
  body?: Uint8Array | string,
): void {
  // Node 20.19 throws when it is asked to answer on an HTTP/2 stream that has closed.
  if ("stream" in response && (response.stream.closed || response.stream.destroyed)) return;
  // The two response classes agree on these methods, but their overloads do not unify.
  const writer = response as ServerResponse;
  writer.writeHead(status, headers);
  writer.end(writer.req.method === "HEAD" ? undefined : body);
}

export function sendText(
  response: Response,
  status: number,
  text: string,
  headers?: OutgoingHttpHeaders,
): void {
  const body = text.endsWith("\n") ? text : `${text}\n`;
  const common = {
    "content-type": "text/plain; charset=utf-8",
    "content-length": Buffer.byteLength(body),
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
    "access-control-allow-origin": "*",
    "access-control-expose-headers": "Retry-After",
  };
  send(response, status, { ...common, ...headers }, body);
}

export function sendError(response: Response, error: unknown): void {
  if (response.headersSent) {
    response.destroy();
  } else if (isRefusal(error)) {
    const { reason, message, retryAfterSeconds } = error;
    const headers = retryAfterSeconds ? { "retry-after": String(retryAfterSeconds) } : {};
    sendText(response, REASONS[reason].status, message, headers);
  } else {
    sendText(response, 500, "internal error; the server's log has the details");
  }
}

export function refuseMethod(response: Response, allowed: string): void {
  sendText(response, 405, `this method does not apply here; use ${allowed}`, { allow: allowed });
}

const PARSER_REFUSALS: Record<string, [status: number, text: string]> = {
  HPE_HEADER_OVERFLOW: [
    431,
    `the URL and headers are too large; keep them to ${MAX_HEADER_BYTES} bytes`,
  ],
  HPE_INVALID_URL: [400, "the URL is malformed; percent-encode the name as UTF-8"],
  ERR_HTTP_REQUEST_TIMEOUT: [408, "the request came too slowly; send it again"],
};

/** Answers what Node's HTTP/1.1 parser turned down. Node's own answer has no text. */
export function refuseUnparsable(error: NodeJS.ErrnoException, socket: Duplex): void {
  const [status, text] = PARSER_REFUSALS[error.code ?? ""] ?? [
    400,
    "the request is not valid HTTP/1.1",
  ];
  const headers = `Content-Type: text/plain\r\nContent-Length: ${text.length + 1}\r\nConnection: close`;
  if (socket.writable)
    socket.write(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n\r\n${text}\n`);
  socket.destroy();
}

export function isRead({ method }: Request): boolean {
  return method === "GET" || method === "HEAD";
}

/** Nothing here depends on cookies, so any origin may send anything. */
export function sendPreflight(request: Request, response: Response, allowed: string): void {
  const requested = request.headers["access-control-request-headers"] ?? "";
  send(response, 204, {
    allow: allowed,
    "access-control-allow-origin": "*",
    "access-control-allow-methods": allowed,
    "access-control-allow-headers": /^[\w ,.-]+$/.test(requested) ? requested : "*",
    "access-control-max-age": "7200",
  });
}
