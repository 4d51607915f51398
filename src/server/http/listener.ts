import { createServer as createHttp1Server, type Server, type ServerResponse } from "node:http";
import {
  constants,
  createServer as createHttp2Server,
  type Http2Server,
  type Http2Session,
} from "node:http2";
import { createServer as createTcpServer, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import type { TLSSocket } from "node:tls";
import { type Bound, bindAll, Connections, listenTcp } from "../bind.js";
import {
  DRAIN_TIMEOUT_MS,
  HEADERS_TIMEOUT_MS,
  IDLE_TIMEOUT_MS,
  MAX_CONNECTIONS,
  MAX_CONNECTIONS_PER_ADDRESS,
  MAX_HEADER_BYTES,
  MAX_HTTP2_STREAMS,
  MAX_RPC_MESSAGE_BYTES,
  REQUEST_TIMEOUT_MS,
} from "../limits.js";
import { type Handler, refuseUnparsable } from "./exchange.js";
import { escapeRequestLine } from "./request-path.js";
import type { TlsTerminator } from "./tls.js";

const HTTP2_PREFACE = "PRI ";

/**
 * One port for HTTP/1.1 and HTTP/2: by ALPN under TLS, otherwise by the first bytes. httpolyglot
 * does the latter too, but hides the HTTP/1.1 server, whose timeouts then never start.
 */
export class HttpListener {
  readonly connections: Connections;
  readonly #tls: TlsTerminator | undefined;
  readonly #http1: Server;
  readonly #http2: Http2Server;
  readonly #sessions = new Set<Http2Session>();
  readonly #silent = new Set<Socket>();
  #bound: Bound | undefined;
  #draining = false;

  constructor(
    handler: Handler,
    tls: TlsTerminator | undefined,
    isLimited: (address: string) => boolean,
  ) {
    this.connections = new Connections(MAX_CONNECTIONS, (address) =>
      isLimited(address) ? MAX_CONNECTIONS_PER_ADDRESS : MAX_CONNECTIONS,
    );
    this.#http1 = this.#createHttp1(handler);
    this.#http2 = this.#createHttp2(handler);
    this.#tls = tls;
    tls?.server.on("secureConnection", (socket: TLSSocket) => {
      socket.on("error", () => socket.destroy());
      if (socket.alpnProtocol === "h2") this.#http2.emit("connection", socket);
      else this.#sniff(socket);
    });
  }

  async listen(hosts: string[], port: number): Promise<number> {
    const accept = (socket: Socket): void => {
      if (!this.connections.admit(socket)) return;
      if (this.#tls) this.#tls.server.emit("connection", socket);
      else this.#sniff(socket);
    };
    this.#bound = await bindAll({ hosts, port, setting: "DENSYS" }, [
      (host, chosen) => listenTcp(createTcpServer({ noDelay: true }, accept), host, chosen),
    ]);
    // This is what starts Node's checks for slow requests.
    this.#http1.emit("listening");
    return this.#bound.port;
  }

  /** Takes no new connections, and lets the requests under way finish. */
  async drain(): Promise<void> {
    this.#draining = true;
    this.#bound?.close();
    this.#tls?.close();
    const deadline = performance.now() + DRAIN_TIMEOUT_MS;
    while (this.connections.sockets.size > 0 && performance.now() < deadline) {
      await sleep(20);
      this.#http1.closeIdleConnections();
      for (const session of this.#sessions) session.close();
      for (const socket of this.#silent) socket.destroy();
    }
    this.connections.destroyAll();
    this.#http1.close();
  }

  #sniff(socket: Socket): void {
    const timer = setTimeout(() => socket.destroy(), HEADERS_TIMEOUT_MS);
    const stopWaiting = (): void => {
      clearTimeout(timer);
      this.#silent.delete(socket);
      socket.off("readable", onReadable).off("close", stopWaiting);
    };
    const onReadable = (): void => {
      const start: Buffer | null = socket.read(
        Math.max(socket.readableLength, HTTP2_PREFACE.length),
      );
      if (!start) return;
      stopWaiting();
      if (start.length < HTTP2_PREFACE.length) return void socket.destroy();
      const isHttp2 = start.toString("latin1", 0, HTTP2_PREFACE.length) === HTTP2_PREFACE;
      socket.unshift(isHttp2 ? start : escapeRequestLine(start));
      (isHttp2 ? this.#http2 : this.#http1).emit("connection", socket);
    };
    this.#silent.add(socket);
    socket.on("readable", onReadable).on("close", stopWaiting);
  }

  #createHttp1(handler: Handler): Server {
    const options = {
      maxHeaderSize: MAX_HEADER_BYTES,
      headersTimeout: HEADERS_TIMEOUT_MS,
      requestTimeout: REQUEST_TIMEOUT_MS,
      keepAliveTimeout: IDLE_TIMEOUT_MS,
      connectionsCheckingInterval: 1000,
    };
    const server = createHttp1Server(options, (request, response: ServerResponse) => {
      if (this.#draining) response.shouldKeepAlive = false;
      handler(request, response);
    });
    server.on("checkContinue", (request, response) => {
      // Do not ask for a body that no route would take.
      if (!(Number(request.headers["content-length"]) > MAX_RPC_MESSAGE_BYTES))
        response.writeContinue();
      handler(request, response);
    });
    server.on("clientError", refuseUnparsable);
    return server.setTimeout(IDLE_TIMEOUT_MS);
  }

  #createHttp2(handler: Handler): Http2Server {
    const settings = {
      maxConcurrentStreams: MAX_HTTP2_STREAMS,
      maxHeaderListSize: MAX_HEADER_BYTES,
    };
    const server = createHttp2Server({ settings }, (request, response) => {
      const { stream } = request;
      if (!stream.endAfterHeaders) {
        const timer = setTimeout(() => {
          if (!stream.state.remoteClose) stream.close(constants.NGHTTP2_CANCEL);
        }, REQUEST_TIMEOUT_MS);
        stream.once("close", () => clearTimeout(timer));
      }
      handler(request, response);
    });
    return server.on("session", (session) => {
      this.#sessions.add(session);
      session.setTimeout(IDLE_TIMEOUT_MS, () => session.destroy());
      session.once("close", () => this.#sessions.delete(session));
    });
  }
}
