import type { IncomingMessage } from "node:http";
import { isIP, type Socket } from "node:net";
import { create, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import type { WebSocket } from "ws";
import {
  type RelayCall,
  type RelayChallenge,
  RelayEnding,
  RelayEventSchema,
  RelayRequestSchema,
} from "../../../gen/densys/v1/relay_pb.js";
import { baseUrlOf, errorOf } from "../../client/net/connection.js";
import { DensysError, messageOf, unavailable } from "../../protocol/base/errors.js";
import { printable } from "../../protocol/base/text.js";
import {
  decode,
  endingOf,
  NONCE_BYTES,
  NORMAL_CLOSE,
  PING_INTERVAL_MS,
  RELAY_PATH,
  WEBSOCKET_OPTIONS,
} from "../../protocol/relay/wire.js";
import { dialServer } from "../net/dial-server.js";

/** From the first packet to the server's answer, which may wait for a listener. */
const REQUEST_TIMEOUT_MS = 20_000;
const HANG_UP_MS = 1000;

export interface Endpoint {
  address: string;
  port: number;
}

type Request = NonNullable<MessageInitShape<typeof RelayRequestSchema>["kind"]>;

interface Exchange<Result> {
  server: string;
  signal: AbortSignal | undefined;
  request(nonce: Uint8Array, origin: string, connection: RelayConnection): Request;
  /** Runs before any further message is read, so that it can take them all. */
  onReady(connection: RelayConnection): Result;
  onCall?(call: RelayCall): void;
  /** The message for the reason "no_answer". */
  noAnswer: string;
  /** Tried first, if the server has both. */
  family?: 4 | 6;
}

/** Opens a WebSocket to the relay and makes its one request. */
export async function ask<Result>(exchange: Exchange<Result>): Promise<Result> {
  const server = baseUrlOf(exchange.server);
  const { signal: given } = exchange;
  given?.throwIfAborted();
  const attempt = new AbortController();
  const abort = (): void => attempt.abort(new Error(`no answer in ${REQUEST_TIMEOUT_MS / 1000} s`));
  const timer = setTimeout(abort, REQUEST_TIMEOUT_MS);
  given?.addEventListener("abort", abort);
  try {
    const { WebSocket } = await import("ws");
    const { socket, isProxied } = await dialServer(
      new URL(server),
      attempt.signal,
      exchange.family,
    );
    const ws = new WebSocket(server + RELAY_PATH, {
      ...WEBSOCKET_OPTIONS,
      createConnection: () => socket,
    });
    return await new RelayConnection(server, ws, socket, isProxied).request(
      exchange,
      attempt.signal,
    );
  } catch (error) {
    given?.throwIfAborted();
    if (error instanceof DensysError && !attempt.signal.aborted) throw error;
    const why = printable(messageOf(attempt.signal.reason ?? error).trim());
    throw new DensysError("unreachable", `cannot reach the relay at ${server}: ${why}`, {
      cause: error,
    });
  } finally {
    clearTimeout(timer);
    given?.removeEventListener("abort", abort);
  }
}

/** One WebSocket to the relay. It pings, and ends if the server goes silent. */
export class RelayConnection {
  readonly ws: WebSocket;
  readonly local: Endpoint | undefined;
  seenAs: Endpoint = { address: "", port: 0 };
  /** Set by a stream, which then gets every message. */
  onData: ((data: Buffer) => void) | undefined;
  /** Why it ended, or undefined if one end simply closed it. Never rejects. */
  readonly closed: Promise<DensysError | undefined>;
  readonly #server: string;
  #failure: DensysError | undefined;
  #noAnswer = "";

  constructor(server: string, ws: WebSocket, socket: Socket, isProxied: boolean) {
    this.#server = server;
    this.ws = ws;
    const { localAddress: address, localPort: port } = socket;
    this.local = !isProxied && address && port ? { address, port } : undefined;
    let readAtPing = -1;
    const pinger = setInterval(() => {
      if (socket.bytesRead === readAtPing && !ws.isPaused)
        return this.#fail(this.lost("it has gone silent"));
      readAtPing = ws.isPaused ? -1 : socket.bytesRead;
      if (ws.readyState === ws.OPEN && ws.bufferedAmount === 0) ws.ping();
    }, PING_INTERVAL_MS).unref();
    ws.on("error", (error) => this.#fail(this.lost(printable(error.message))))
      .on("unexpected-response", (_request, response) => this.#fail(refusalOf(server, response)))
      // The server sends none, but a proxy may.
      .on("ping", (data) => ws.bufferedAmount === 0 && ws.pong(data));
    this.closed = new Promise((resolve) =>
      ws.once("close", (code) => {
        clearInterval(pinger);
        socket.destroy();
        resolve(this.#failure ?? this.#errorOf(code));
      }),
    );
  }

  request<Result>(exchange: Exchange<Result>, signal: AbortSignal): Promise<Result> {
    this.#noAnswer = exchange.noAnswer;
    return new Promise((resolve, reject) => {
      let expected: "challenge" | "ready" | "call" = "challenge";
      const onControl = (data: Buffer): void => {
        const event = decode(RelayEventSchema, data)?.kind;
        if (event?.case === "refusal") throw errorOf(event.value);
        if (event?.case === "challenge" && expected === "challenge") {
          expected = "ready";
          this.#answer(event.value, exchange);
        } else if (event?.case === "ready" && expected === "ready") {
          expected = "call";
          resolve(exchange.onReady(this));
        } else if (event?.case === "call" && expected === "call") {
          exchange.onCall?.(event.value);
        } else if (!event || event.case) {
          // Only a kind that a later version has added is passed over.
          throw this.lost("it does not speak the relay's protocol");
        }
      };
      this.ws.on("message", (data: Buffer) => {
        try {
          if (this.onData) this.onData(data);
          else if (!this.#failure) onControl(data);
        } catch (error) {
          if (!(error instanceof DensysError)) throw error;
          this.#fail(error);
        }
      });
      void this.closed.then((error) => reject(error ?? this.lost("it hung up")));
      if (signal.aborted) this.ws.terminate();
      signal.addEventListener("abort", () => this.ws.terminate());
    });
  }

  /** Closes it, without waiting long for the server to agree. */
  hangUp(): void {
    this.ws.resume();
    this.ws.close(NORMAL_CLOSE);
    setTimeout(() => this.ws.terminate(), HANG_UP_MS).unref();
  }

  lost(why: string): DensysError {
    return new DensysError(
      "unreachable",
      `lost the connection to the relay at ${this.#server}: ${why}`,
    );
  }

  #answer({ nonce, address, port }: RelayChallenge, { request }: Exchange<unknown>): void {
    if (nonce.length !== NONCE_BYTES || !isIP(address) || port > 65_535)
      throw this.lost("its challenge is malformed");
    this.seenAs = { address, port };
    const kind = request(nonce, new URL(this.#server).origin, this);
    this.ws.send(toBinary(RelayRequestSchema, create(RelayRequestSchema, { kind })));
  }

  #fail(error: DensysError): void {
    this.#failure ??= error;
    this.ws.terminate();
  }

  #errorOf(closeCode: number): DensysError | undefined {
    if (closeCode === NORMAL_CLOSE) return undefined;
    switch (endingOf(closeCode)) {
      case RelayEnding.NO_ANSWER:
        return new DensysError("no_answer", this.#noAnswer);
      case RelayEnding.REPLACED:
        return new DensysError(
          "replaced",
          "a newer listener of this name has taken over the service",
        );
      case RelayEnding.NOT_OWNER:
        return new DensysError(
          "not_owner",
          "this key no longer owns the name, which was rotated, recovered or deleted",
        );
      case RelayEnding.UNKNOWN_ORIGIN:
        return new DensysError(
          "no_relay",
          `the relay does not know itself as ${new URL(this.#server).origin}; use the server's own URL, or have its operator add this one to DENSYS_PUBLIC_URL or DENSYS_RELAY_ORIGINS`,
        );
      case RelayEnding.PEER_LOST:
        return new DensysError("unreachable", "the other end was cut off from the relay");
      case RelayEnding.GOING_AWAY:
        return unavailable("the relay is restarting");
      default:
        return this.lost("it was cut");
    }
  }
}

/** What it means that the server, or a proxy before it, answers the upgrade in plain HTTP. */
function refusalOf(server: string, { statusCode = 0, headers }: IncomingMessage): DensysError {
  const retryAfterSeconds = Math.max(Number(headers["retry-after"]), 0) || undefined;
  if (statusCode === 429) {
    const message = `the relay at ${server} has too many connections from this address; try again shortly`;
    return new DensysError("rate_limited", message, { retryAfterSeconds });
  }
  if (statusCode >= 500)
    return unavailable(`the relay at ${server} answers with the status ${statusCode}`);
  return new DensysError(
    "no_relay",
    `${server} has no relay (status ${statusCode}): it is turned off, the server is older than 0.3, or a proxy does not pass WebSockets`,
  );
}
