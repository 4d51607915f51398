import {
  constants,
  createServer,
  type Http2ServerRequest,
  type Http2ServerResponse,
  type Http2Session,
} from "node:http2";
import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import {
  CONVERSATION_TIMEOUT_MS,
  IDLE_TIMEOUT_MS,
  MAX_HEADER_BYTES,
  MAX_HTTP2_STREAMS,
  REQUEST_TIMEOUT_MS,
} from "../limits.js";
import { sweepDeadSessions } from "./dead-sessions.js";
import {
  type Handler,
  inviteBody,
  isGone,
  NOT_A_PROXY,
  refuseExpectation,
  sendText,
} from "./exchange.js";
import { FrameGuard } from "./frame-guard.js";
import { OwedAnswers } from "./owed-answers.js";
import { isConversation } from "./request-path.js";

/** Node drops a last GOAWAY if an earlier write is still under way. */
const GOAWAY_DELAY_MS = 50;

/** Speaks HTTP/2 on connections that are handed to it. */
export class Http2 {
  readonly #server = createServer({
    settings: { maxConcurrentStreams: MAX_HTTP2_STREAMS, maxHeaderListSize: MAX_HEADER_BYTES },
  });
  readonly #sessions = new Map<Http2Session, { socket: Socket; owed: OwedAnswers }>();
  #sweeper: NodeJS.Timeout | undefined;

  constructor(handler: Handler) {
    // Every way in needs a listener: Node's own answers throw if the stream is already reset.
    this.#on("request", handler);
    this.#on("checkContinue", (request, response) => {
      inviteBody(request, response);
      handler(request, response);
    });
    this.#on("checkExpectation", refuseExpectation);
    this.#on("connect", (_request, response) => sendText(response, 501, NOT_A_PROXY));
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
    this.#sessions.set(session, { socket, owed });
    socket.once("close", () => this.#sessions.delete(session));
    // A stream that fails together with its session never reaches the server's listeners.
    session.on("stream", (stream) => stream.on("error", () => {}));
    session.setTimeout(IDLE_TIMEOUT_MS, () => session.destroy());
    // In a later turn, so that the last frames have left.
    const hangUp = (): void => void setImmediate(() => session.destroy());
    socket.once("end", () => guard.afterReading(() => owed.settle(hangUp)));
    const refuse = (): void =>
      session.destroy(new Error("a frame has the wrong size"), constants.NGHTTP2_FRAME_SIZE_ERROR);
    guard.once("misfit", () => setTimeout(refuse, GOAWAY_DELAY_MS));
    session.once("close", () => socket.destroySoon());
  }

  #on(event: string, handler: Handler): void {
    this.#server.on(event, (request: Http2ServerRequest, response: Http2ServerResponse) => {
      const connection = this.#sessions.get(request.stream.session as Http2Session);
      if (!connection || isGone(response)) return void request.stream.destroy();
      connection.owed.add(response);
      // Node knows only the guard, which has no address.
      Object.defineProperty(request, "socket", { value: connection.socket });
      limitDuration(request);
      handler(request, response);
    });
  }
}

/** Bounds how long a caller may go on sending. */
function limitDuration({ stream, url = "" }: Http2ServerRequest): void {
  if (stream.endAfterHeaders) return;
  const cancel = (): void => {
    if (!stream.state.remoteClose) stream.close(constants.NGHTTP2_CANCEL);
  };
  const converses = isConversation(url);
  if (converses) stream.setTimeout(IDLE_TIMEOUT_MS, cancel);
  const timer = setTimeout(cancel, converses ? CONVERSATION_TIMEOUT_MS : REQUEST_TIMEOUT_MS);
  stream.once("close", () => clearTimeout(timer));
}
