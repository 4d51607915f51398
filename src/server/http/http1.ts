import {
  createServer,
  type IncomingMessage,
  type Server,
  type ServerResponse,
  STATUS_CODES,
} from "node:http";
import type { Socket } from "node:net";
import {
  type Handler,
  inviteBody,
  NOT_A_PROXY,
  refuseExpectation,
  type Upgrader,
} from "../base/exchange.js";
import {
  HEADERS_TIMEOUT_MS,
  IDLE_TIMEOUT_MS,
  MAX_HEADER_BYTES,
  REQUEST_TIMEOUT_MS,
} from "../base/limits.js";
import {
  allowHalfOpen,
  closeAfter,
  keepIdleTimer,
  startRequestTimeouts,
  upgradingOnly,
} from "./node-internals.js";
import { PendingResponses } from "./pending-responses.js";

type ErrorReply = [status: number, text: string];

const PARSER_ERRORS: Record<string, ErrorReply> = {
  HPE_HEADER_OVERFLOW: [
    431,
    `the URL and headers are too large; keep them to ${MAX_HEADER_BYTES} bytes`,
  ],
  HPE_INVALID_URL: [400, "the URL is malformed; percent-encode the name as UTF-8"],
  ERR_HTTP_REQUEST_TIMEOUT: [408, "the request came too slowly; send it again"],
};
const NOT_HTTP: ErrorReply = [400, "the request is not valid HTTP/1.1"];

/** Speaks HTTP/1.1 on connections that are handed to it. */
export class Http1 {
  readonly #server: Server;
  readonly #pending = new WeakMap<object, PendingResponses>();
  #draining = false;

  constructor(handler: Handler, upgrader?: Upgrader) {
    this.#server = createServer({
      maxHeaderSize: MAX_HEADER_BYTES,
      headersTimeout: HEADERS_TIMEOUT_MS,
      requestTimeout: REQUEST_TIMEOUT_MS,
      // Advertised in Keep-Alive. It is below our real timeout, so that callers hang up first.
      keepAliveTimeout: IDLE_TIMEOUT_MS - 1000,
      connectionsCheckingInterval: 1000,
      ...(upgrader && { IncomingMessage: upgradingOnly(upgrader.path) }),
    });
    const serve = (request: IncomingMessage, response: ServerResponse): void => {
      if (this.#draining) closeAfter(response);
      this.#pending.get(request.socket)?.add(response);
      handler(request, response);
    };
    allowHalfOpen(this.#server);
    this.#server
      .setTimeout(IDLE_TIMEOUT_MS)
      .on("request", serve)
      .on("checkContinue", (request, response) => {
        inviteBody(request, response);
        serve(request, response);
      })
      .on("checkExpectation", refuseExpectation)
      .on("connect", (_request, socket) => this.#refuse(socket as Socket, [501, NOT_A_PROXY]))
      .on("clientError", ({ code = "" }: NodeJS.ErrnoException, socket) =>
        this.#refuse(socket as Socket, PARSER_ERRORS[code] ?? NOT_HTTP),
      );
    if (!upgrader) return;
    this.#server.on("upgrade", (request, socket: Socket, head) => {
      // The answers to earlier requests would land among the frames.
      if (this.#pending.get(socket)?.isEmpty) upgrader.upgrade(request, socket, head);
      else this.#refuse(socket, [400, "an upgrade cannot be pipelined; send it by itself"]);
    });
  }

  start(): void {
    startRequestTimeouts(this.#server);
  }

  serve(socket: Socket): void {
    const pending = new PendingResponses(socket);
    this.#pending.set(socket, pending);
    this.#server.emit("connection", socket);
    keepIdleTimer(socket);
    socket.once("end", () => pending.whenAnswered(() => socket.destroySoon()));
  }

  stopKeepingAlive(): void {
    this.#draining = true;
  }

  closeIdle(): void {
    this.#server.closeIdleConnections();
  }

  close(): void {
    this.#server.close();
  }

  /**
   * Answers what never became a request; Node's own answer has no text. Earlier requests are
   * answered first, or a write that commits would seem to have been refused.
   */
  #refuse(socket: Socket, [status, text]: ErrorReply): void {
    const pending = this.#pending.get(socket);
    pending?.whenAnswered(() => {
      const headers = `Content-Type: text/plain\r\nContent-Length: ${text.length + 1}\r\nConnection: close`;
      if (socket.writable && !pending.isMidAnswer)
        socket.write(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n\r\n${text}\n`);
      socket.destroy();
    });
  }
}
