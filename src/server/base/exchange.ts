// Sends responses in the same way over HTTP/1.1 and HTTP/2.

import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from "node:http";
import type { Http2ServerRequest, Http2ServerResponse } from "node:http2";
import type { Socket } from "node:net";
import { isRefusal, REASONS } from "../../protocol/base/errors.js";
import { MAX_RPC_MESSAGE_BYTES } from "./limits.js";

export type Request = IncomingMessage | Http2ServerRequest;
export type Response = ServerResponse | Http2ServerResponse;
export type Handler = (request: Request, response: Response) => void;

/** Takes over the connection of an HTTP/1.1 request to `path` that asks for an upgrade. */
export interface Upgrader {
  readonly path: string;
  upgrade(request: IncomingMessage, socket: Socket, head: Buffer): void;
}

const SHORT_BODY_BYTES = 1024;

/** Node throws when it is asked to answer on an HTTP/2 stream that has closed. */
export function isGone(response: Response): boolean {
  return "stream" in response && (response.stream.closed || response.stream.destroyed);
}

export function send(
  response: Response,
  status: number,
  headers: OutgoingHttpHeaders,
  body?: Uint8Array | string,
): void {
  if (isGone(response)) return;
  // The two response classes agree on these methods, but their overloads do not unify.
  const writer = response as ServerResponse;
  writer.writeHead(status, headers);
  const sent = writer.req.method === "HEAD" ? undefined : body;
  if (sent instanceof Buffer && sent.length <= SHORT_BODY_BYTES) {
    // Node joins a string to the headers, while bytes go through its streams as another piece.
    writer.end(sent.toString("latin1"), "latin1");
  } else {
    writer.end(sent);
  }
}

export function sendText(
  response: Response,
  status: number,
  text: string,
  headers?: OutgoingHttpHeaders,
): void {
  const body = text.endsWith("\n") ? text : `${text}\n`;
  const all = {
    "content-type": "text/plain; charset=utf-8",
    "content-length": Buffer.byteLength(body),
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
    "access-control-allow-origin": "*",
    "access-control-expose-headers": "Retry-After",
    ...headers,
  };
  send(response, status, all, body);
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

/** Answers `Expect: 100-continue`, but does not ask for a body that no route would take. */
export function inviteBody(request: Request, response: Response): void {
  if (Number(request.headers["content-length"]) > MAX_RPC_MESSAGE_BYTES) return;
  response.writeContinue();
}

export function refuseExpectation(_request: Request, response: Response): void {
  sendText(response, 417, "the only expectation known here is 100-continue; leave Expect out");
}

export const NOT_A_PROXY = "this server is not a proxy; ask it for a path";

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
