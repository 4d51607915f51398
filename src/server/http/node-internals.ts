// Everything that we use of Node's http, http2 and tls modules beyond their documentation. Each
// function says what goes wrong without it. test/server/node-internals.test.ts says which of them a
// new Node has broken.

import { IncomingMessage, type Server, type ServerResponse } from "node:http";
import {
  Http2ServerRequest,
  Http2ServerResponse,
  type Http2Session,
  type IncomingHttpHeaders,
  type ServerHttp2Stream,
} from "node:http2";
import type { Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import type { Request, Response } from "../base/exchange.js";

/** Without this, Node hangs up as soon as the caller has finished sending, and drops the answer. */
export function allowHalfOpen(server: Server): void {
  Object.assign(server, { httpAllowHalfOpen: true });
}

/**
 * Node enforces `headersTimeout` and `requestTimeout` only once a server listens. Ours never does,
 * since it is handed its connections.
 */
export function startRequestTimeouts(server: Server): void {
  server.emit("listening");
}

/**
 * Keeps the idle timer that the socket has now, which traffic restarts. Node would replace it twice
 * for each HTTP/1.1 request, to the same effect, for about a microsecond of processor time.
 */
export function keepIdleTimer(socket: Socket): void {
  socket.setTimeout = () => socket;
}

/**
 * A class for requests under which only those to `path` are upgraded. Once a server listens for
 * upgrades, Node would give it every request that offers one, such as the h2c of `curl --http2`.
 */
export function upgradingOnly(path: string): typeof IncomingMessage {
  return class extends IncomingMessage {
    declare offersUpgrade: boolean;

    get upgrade(): boolean {
      return this.offersUpgrade && (this.url === path || this.method === "CONNECT");
    }

    set upgrade(offered: boolean) {
      this.offersUpgrade = offered;
    }
  };
}

/** Has Node close the connection after this response, and say so in its headers. */
export function closeAfter(response: ServerResponse): void {
  response.shouldKeepAlive = false;
}

/**
 * A pipelined HTTP/1.1 response has no socket until those before it are sent, and Node does not
 * emit its "close" if the caller leaves meanwhile. A watch behind it would never end.
 */
export function closeWithConnection({ socket }: Request, response: Response): void {
  if ("stream" in response || response.socket) return;
  const close = (): void => void response.emit("close");
  socket.setMaxListeners(0).once("close", close);
  response.once("socket", () => socket.off("close", close));
}

/**
 * The objects of Node's HTTP/2 compatibility API. Node makes them for every stream or for none, and
 * most calls do not need them, so we call their undocumented constructors.
 */
export function createHttp2Pair(
  stream: ServerHttp2Stream,
  headers: IncomingHttpHeaders,
  rawHeaders: string[],
  socket: Socket,
): [Http2ServerRequest, Http2ServerResponse] {
  const request = new Http2ServerRequest(stream, headers, {}, rawHeaders);
  // Node would give the stream that the session reads, which is a FrameGuard and has no address.
  Object.defineProperty(request, "socket", { value: socket });
  return [request, new Http2ServerResponse(stream)];
}

/**
 * Whether nghttp2 wants neither to read nor to write, as after a protocol error. No event or public
 * property says so. Node 24 destroys such a session by itself.
 */
export function hasStopped(session: Http2Session): boolean {
  const key = Object.getOwnPropertySymbols(session).find((key) => key.description === "kHandle");
  return key !== undefined && Reflect.get(session, key)?.hasPendingData?.() === false;
}

/** Asks the kernel whether the peer is gone. `remoteAddress` cannot tell, because it is cached. */
export function isDisconnected(socket: TLSSocket): boolean {
  return Reflect.get(socket, "_handle")?.getpeername?.({}) < 0;
}
