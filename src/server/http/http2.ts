import { constants, createServer, type Http2Session, type ServerHttp2Stream } from "node:http2";
import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import { destroyAfter } from "../base/bind.js";
import {
  type Handler,
  inviteBody,
  NOT_A_PROXY,
  refuseExpectation,
  sendText,
} from "../base/exchange.js";
import {
  BIDI_STREAM_TIMEOUT_MS,
  HTTP2_SESSION_MEGABYTES,
  IDLE_TIMEOUT_MS,
  MAX_HEADER_BYTES,
  MAX_HTTP2_STREAMS,
  REQUEST_TIMEOUT_MS,
} from "../base/limits.js";
import { FrameGuard } from "./frame-guard.js";
import { hasStopped } from "./node-internals.js";
import { PendingResponses } from "./pending-responses.js";
import { RawStream, type Shortcut } from "./raw-stream.js";
import { isBidiStream } from "./request-path.js";

/** Node drops a last GOAWAY if an earlier write is still under way. */
const GOAWAY_DELAY_MS = 50;
const SWEEP_INTERVAL_MS = 1000;

/** Speaks HTTP/2 on connections that are handed to it. */
export class Http2 {
  readonly #server = createServer({
    settings: { maxConcurrentStreams: MAX_HTTP2_STREAMS, maxHeaderListSize: MAX_HEADER_BYTES },
    maxSessionMemory: HTTP2_SESSION_MEGABYTES,
  });
  readonly #sessions = new Map<Http2Session, { socket: Socket }>();
  #sweeper: NodeJS.Timeout | undefined;
  readonly #handler: Handler;
  readonly #shortcut: Shortcut | undefined;

  constructor(handler: Handler, shortcut?: Shortcut) {
    this.#handler = handler;
    this.#shortcut = shortcut;
  }

  start(): void {
    this.#sweeper = sweepDeadSessions(this.#sessions);
  }

  serve(socket: Socket): void {
    if (socket instanceof TLSSocket) socket.disableRenegotiation();
    const guard = new FrameGuard(socket);
    // Node makes the session within the call below.
    this.#server.once("session", (session) => this.#adopt(session, socket, guard));
    this.#server.emit("connection", guard);
  }

  /** Lets each connection finish its streams, and start no more. */
  drain(): void {
    for (const session of this.#sessions.keys()) session.close();
  }

  close(): void {
    clearInterval(this.#sweeper);
  }

  #adopt(session: Http2Session, socket: Socket, guard: FrameGuard): void {
    const pending = new PendingResponses(socket);
    this.#sessions.set(session, { socket });
    socket.once("close", () => this.#sessions.delete(session));
    session.on("stream", (stream: ServerHttp2Stream, headers, _flags, rawHeaders) => {
      stream.on("error", ignore);
      const raw = new RawStream(stream, headers, rawHeaders, socket, guard);
      if (raw.isGone || !this.#sessions.has(session)) return void stream.destroy();
      pending.add(stream);
      limitDuration(raw);
      this.#dispatch(raw);
    });
    session.setTimeout(IDLE_TIMEOUT_MS, () => session.destroy());
    // Deferred, so that the last frames have left.
    const hangUp = (): void => void setImmediate(() => session.destroy());
    socket.once("end", () => guard.afterReading(() => pending.whenAnswered(hangUp)));
    const refuse = (code: number): void => session.destroy(new Error("a frame is malformed"), code);
    guard.once("badFrame", (code: number) => setTimeout(refuse, GOAWAY_DELAY_MS, code));
    session.once("close", () => socket.destroySoon());
  }

  #dispatch(raw: RawStream): void {
    const { expect, ":method": method } = raw.headers;
    if (expect === undefined && this.#shortcut?.(raw)) return;
    const [request, response] = raw.wrap();
    if (method === "CONNECT") {
      sendText(response, 501, NOT_A_PROXY);
    } else if (expect === undefined || expect === "100-continue") {
      if (expect) inviteBody(request, response);
      this.#handler(request, response);
    } else {
      refuseExpectation(request, response);
    }
  }
}

function ignore(): void {}

/** Bounds how long a caller may go on sending. */
function limitDuration({ stream, headers }: RawStream): void {
  if (stream.endAfterHeaders) return;
  const cancel = (): void => {
    if (!stream.state.remoteClose) stream.close(constants.NGHTTP2_CANCEL);
  };
  const isBidi = isBidiStream(headers[":path"] ?? "");
  if (isBidi) stream.setTimeout(IDLE_TIMEOUT_MS, cancel);
  const timer = setTimeout(cancel, isBidi ? BIDI_STREAM_TIMEOUT_MS : REQUEST_TIMEOUT_MS);
  stream.on("close", () => clearTimeout(timer));
}

/**
 * After a protocol error, Node sends GOAWAY and stops reading, but emits nothing. The session would
 * keep its connection and its watches even once the caller has left. This ends those, once an
 * unanswered ping has confirmed it.
 */
function sweepDeadSessions(sessions: Map<Http2Session, { socket: Socket }>): NodeJS.Timeout {
  const pinged = new WeakSet<Http2Session>();
  return setInterval(() => {
    for (const [session, { socket }] of sessions) {
      if (session.destroyed) {
        // Node keeps the socket until its last write is done, which a caller can put off for ever.
        destroyAfter(socket, REQUEST_TIMEOUT_MS);
        sessions.delete(session);
      } else if (!hasStopped(session)) {
        pinged.delete(session);
      } else if (pinged.has(session)) {
        session.destroy();
      } else {
        pinged.add(session);
        session.ping((error) => error || pinged.delete(session));
      }
    }
  }, SWEEP_INTERVAL_MS).unref();
}
