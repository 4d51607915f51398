import type {
  Http2ServerRequest,
  Http2ServerResponse,
  IncomingHttpHeaders,
  OutgoingHttpHeaders,
  ServerHttp2Stream,
} from "node:http2";
import type { Socket } from "node:net";
import type { FrameGuard } from "./frame-guard.js";
import { createHttp2Pair } from "./node-internals.js";
import { countUnread } from "./unread-answers.js";

/** Serves a stream ahead of the ordinary handler and returns true, or leaves it untouched. */
export type Shortcut = (raw: RawStream) => boolean;

/** An HTTP/2 request without Node's request and response objects, which are costly to make. */
export class RawStream {
  readonly stream: ServerHttp2Stream;
  readonly headers: IncomingHttpHeaders;
  readonly socket: Socket;
  readonly #rawHeaders: string[];
  readonly #guard: FrameGuard;

  constructor(
    stream: ServerHttp2Stream,
    headers: IncomingHttpHeaders,
    rawHeaders: string[],
    socket: Socket,
    guard: FrameGuard,
  ) {
    this.stream = stream;
    this.headers = headers;
    this.#rawHeaders = rawHeaders;
    this.socket = socket;
    this.#guard = guard;
  }

  get isGone(): boolean {
    return this.stream.closed || this.stream.destroyed;
  }

  send(
    status: number,
    headers: OutgoingHttpHeaders,
    body: Uint8Array | undefined,
    trailers: OutgoingHttpHeaders | undefined,
  ): void {
    if (this.isGone) return;
    const { stream } = this;
    stream.respond({ ":status": status, ...headers }, { waitForTrailers: trailers !== undefined });
    if (trailers) {
      this.#guard.awaitTrailers();
      stream.on("wantTrailers", () => stream.sendTrailers(trailers));
    }
    if (body) countUnread(this.socket, stream, body.length);
    stream.end(body);
  }

  /** Makes Node's request and response. `read` is what has been taken from the body so far. */
  wrap(read: Buffer[] = []): [Http2ServerRequest, Http2ServerResponse] {
    const [request, response] = createHttp2Pair(
      this.stream,
      this.headers,
      this.#rawHeaders,
      this.socket,
    );
    // A stream that is flowing needs its next reader at once.
    if (this.stream.readableFlowing) request.read(0);
    for (const chunk of read) request.push(chunk);
    if (this.stream.readableEnded) request.push(null);
    // Node keeps a stream until its body is read, and a reader that has refused it reads no more.
    this.stream.once("finish", () => this.stream.removeAllListeners("data").resume());
    return [request, response];
  }
}
