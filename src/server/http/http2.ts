import { constants, createServer, type Http2Session, type ServerHttp2Stream } from "node:http2";
import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import {
  type Handler,
  inviteBody,
  NOT_A_PROXY,
  refuseExpectation,
  sendText,
} from "../base/exchange.js";
import {
  CONVERSATION_TIMEOUT_MS,
  IDLE_TIMEOUT_MS,
  MAX_HEADER_BYTES,
  MAX_HTTP2_STREAMS,
  REQUEST_TIMEOUT_MS,
} from "../base/limits.js";
import { sweepDeadSessions } from "./dead-sessions.js";
import { FrameGuard } from "./frame-guard.js";
import { OwedAnswers } from "./owed-answers.js";
import { RawStream, type Shortcut } from "./raw-stream.js";
import { isConversation } from "./request-path.js";

/** Node drops a last GOAWAY if an earlier write is still under way. */
const GOAWAY_DELAY_MS = 50;

/** Speaks HTTP/2 on connections that are handed to it. */
export class Http2 {
  readonly #server = createServer({
    settings: { maxConcurrentStreams: MAX_HTTP2_STREAMS, maxHeaderListSize: MAX_HEADER_BYTES },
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
    const owed = new OwedAnswers(socket);
    this.#sessions.set(session, { socket });
    socket.once("close", () => this.#sessions.delete(session));
    session.on("stream", (stream: ServerHttp2Stream, headers, _flags, rawHeaders) => {
      stream.on("error", ignore);
      const raw = new RawStream(stream, headers, rawHeaders, socket, guard);
      if (raw.isGone || !this.#sessions.has(session)) return void stream.destroy();
      owed.add(stream);
      limitDuration(raw);
      this.#dispatch(raw);
    });
    session.setTimeout(IDLE_TIMEOUT_MS, () => session.destroy());
    // In a later turn, so that the last frames have left.
    const hangUp = (): void => void setImmediate(() => session.destroy());
    socket.once("end", () => guard.afterReading(() => owed.settle(hangUp)));
    const refuse = (): void =>
      session.destroy(new Error("a frame has the wrong size"), constants.NGHTTP2_FRAME_SIZE_ERROR);
    guard.once("misfit", () => setTimeout(refuse, GOAWAY_DELAY_MS));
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
  const converses = isConversation(headers[":path"] ?? "");
  if (converses) stream.setTimeout(IDLE_TIMEOUT_MS, cancel);
  const timer = setTimeout(cancel, converses ? CONVERSATION_TIMEOUT_MS : REQUEST_TIMEOUT_MS);
  stream.on("close", () => clearTimeout(timer));
}
