import type { ServerResponse } from "node:http";
import type { ServerHttp2Stream } from "node:http2";
import type { Socket } from "node:net";

type Response = ServerResponse | ServerHttp2Stream;

const POLL_INTERVAL_MS = 250;

/** One connection's unfinished responses, so that it is not closed before they are sent. */
export class PendingResponses {
  readonly #socket: Socket;
  /** Seldom more than one. A Set would reallocate its table every few requests. */
  readonly #open: Response[] = [];
  #closing = false;
  #onAnswered: (() => void) | undefined;

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  add(response: Response): void {
    this.#open.push(response);
    response.on("close", () => {
      // A pipelined response may emit "close" twice.
      const index = this.#open.indexOf(response);
      if (index >= 0) this.#open.splice(index, 1);
      this.#onAnswered?.();
    });
  }

  get isEmpty(): boolean {
    return this.#open.length === 0;
  }

  get isMidAnswer(): boolean {
    return this.#open.some((response) => response.headersSent);
  }

  /**
   * For when no further request can come: calls `hangUp` once the complete ones are answered. A
   * watch never ends, and a caller that has left looks like one that has only stopped sending. So
   * an answer that has begun and gone quiet is not waited for. Only the first call counts.
   */
  whenAnswered(hangUp: () => void): void {
    if (this.#closing || this.#socket.destroyed) return;
    this.#closing = true;
    let wasQuiet = false;
    const timer = setInterval(() => {
      const isWorking = this.#open.some((response) => isAwaited(response) && !response.headersSent);
      const isQuiet = !isWorking && this.#socket.writableLength === 0;
      if (isQuiet && wasQuiet) finish();
      wasQuiet = isQuiet;
    }, POLL_INTERVAL_MS);
    const stop = (): void => {
      clearInterval(timer);
      this.#onAnswered = undefined;
    };
    const finish = (): void => {
      stop();
      hangUp();
    };
    this.#socket.once("close", stop);
    this.#onAnswered = () => {
      if (!this.#open.some(isAwaited)) finish();
    };
    this.#onAnswered();
  }
}

/** A request that was cut off needs no answer, unless its refusal is already on the way. */
function isAwaited(response: Response): boolean {
  if (response.headersSent) return true;
  return "req" in response ? response.req.complete : Boolean(response.state.remoteClose);
}
