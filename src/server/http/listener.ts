// HTTP/1.1, HTTP/2 and TLS on one port, with no knowledge of the routes. This folder accepts
// connections, limits how many and how slow they may be, and passes each request to one handler. A
// request that arrived whole is answered before its connection is closed, within a time limit.

import { createServer, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import type { TLSSocket } from "node:tls";
import { type Bound, bindAll, Connections, destroyAfter, listenTcp } from "../base/bind.js";
import type { Handler, Upgrader } from "../base/exchange.js";
import {
  DISCARD_TIMEOUT_MS,
  DRAIN_TIMEOUT_MS,
  HEADERS_TIMEOUT_MS,
  MAX_CONNECTIONS,
  MAX_CONNECTIONS_PER_ADDRESS,
  REQUEST_TIMEOUT_MS,
} from "../base/limits.js";
import { Http1 } from "./http1.js";
import { Http2 } from "./http2.js";
import type { Shortcut } from "./raw-stream.js";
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
  readonly #http1: Http1;
  readonly #http2: Http2;
  readonly #awaitingFirstBytes = new Set<Socket>();
  #bound: Bound | undefined;

  constructor(
    handler: Handler,
    tls: TlsTerminator | undefined,
    isLimited: (address: string) => boolean,
    shortcut?: Shortcut,
    upgrader?: Upgrader,
  ) {
    this.connections = new Connections(MAX_CONNECTIONS, (address) =>
      isLimited(address) ? MAX_CONNECTIONS_PER_ADDRESS : MAX_CONNECTIONS,
    );
    this.#http1 = new Http1(handler, upgrader);
    this.#http2 = new Http2(handler, shortcut);
    this.#tls = tls;
    tls?.server.on("secureConnection", (socket: TLSSocket) => {
      socket.on("error", () => socket.destroy());
      if (socket.alpnProtocol === "h2") handOver(socket, this.#http2);
      else this.#sniff(socket);
    });
  }

  async listen(hosts: string[], port: number, setting = "DENSYS"): Promise<number> {
    const accept = (socket: Socket): void => {
      if (!this.connections.admit(socket)) return;
      if (this.#tls) this.#tls.server.emit("connection", socket);
      else this.#sniff(socket);
    };
    this.#bound = await bindAll({ hosts, port, setting }, [
      (host, chosen) => listenTcp(createServer({ noDelay: true }, accept), host, chosen),
    ]);
    this.#http1.start();
    this.#http2.start();
    return this.#bound.port;
  }

  /** Takes no new connections, and lets the requests under way finish. */
  async drain(): Promise<void> {
    this.#http1.stopKeepingAlive();
    this.#bound?.close();
    this.#tls?.close();
    const deadline = performance.now() + DRAIN_TIMEOUT_MS;
    while (this.connections.sockets.size > 0 && performance.now() < deadline) {
      await sleep(20);
      this.#http1.closeIdle();
      this.#http2.drain();
      for (const socket of this.#awaitingFirstBytes) socket.destroy();
    }
    this.connections.destroyAll();
    this.#http1.close();
    this.#http2.close();
  }

  #sniff(socket: Socket): void {
    const timer = setTimeout(() => socket.destroy(), HEADERS_TIMEOUT_MS);
    const stopWaiting = (): void => {
      clearTimeout(timer);
      this.#awaitingFirstBytes.delete(socket);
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
      handOver(socket, isHttp2 ? this.#http2 : this.#http1);
    };
    this.#awaitingFirstBytes.add(socket);
    socket.on("readable", onReadable).on("close", stopWaiting);
  }
}

function handOver(socket: Socket, protocol: Http1 | Http2): void {
  if (socket.destroyed) return;
  // From here on, a caller that has finished sending may still be waiting for answers.
  socket.allowHalfOpen = true;
  // Node would wait without end for the caller to close its side too.
  socket.once("finish", () => destroyAfter(socket, DISCARD_TIMEOUT_MS));
  // Nor may a caller that has finished sending keep the connection by not reading.
  socket.once("end", () => destroyAfter(socket, REQUEST_TIMEOUT_MS));
  protocol.serve(socket);
}
