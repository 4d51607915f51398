import { Duplex } from "node:stream";
import { MAX_RELAY_MESSAGE_BYTES, NORMAL_CLOSE } from "../../protocol/relay/wire.js";
import type { Endpoint, RelayConnection } from "./connection.js";

type Done = (error?: Error | null) => void;

/** An empty message ends one direction, as TCP's FIN does. */
const END = Buffer.alloc(0);

/**
 * A stream through the relay, which behaves as a TCP socket that allows half-open connections. If
 * it is cut, what has arrived can still be read, and then it fails. The relay can read and alter
 * it, so run TLS inside.
 */
export class RelayStream extends Duplex {
  /** Where the server saw this connection come from. The port is 0 if its proxy hides that. */
  readonly seenAs: Endpoint;
  /** This end of the connection, whose port can be dialled from again. Not set behind a proxy. */
  readonly local: Endpoint | undefined;
  readonly #connection: RelayConnection;
  #hasEnded = false;

  constructor(connection: RelayConnection) {
    super({ highWaterMark: MAX_RELAY_MESSAGE_BYTES });
    this.#connection = connection;
    this.seenAs = connection.seenAs;
    this.local = connection.local;
    // It can fail before its user has had the chance to listen. `errored` then says why.
    this.on("error", () => {});
    connection.onData = (data) => {
      if (this.#hasEnded || this.destroyed) return;
      if (data.length === 0) this.#endReading();
      else if (!this.push(data)) connection.ws.pause();
    };
    void connection.closed.then((error) => this.#onClosed(error));
  }

  override _read(): void {
    if (this.#connection.ws.isPaused) this.#connection.ws.resume();
  }

  override _writev(chunks: { chunk: Buffer }[], done: Done): void {
    const [only] = chunks;
    const data =
      only && chunks.length === 1 ? only.chunk : Buffer.concat(chunks.map(({ chunk }) => chunk));
    if (data.length === 0) {
      done();
      return;
    }
    let start = 0;
    for (; data.length - start > MAX_RELAY_MESSAGE_BYTES; start += MAX_RELAY_MESSAGE_BYTES)
      this.#connection.ws.send(data.subarray(start, start + MAX_RELAY_MESSAGE_BYTES));
    this.#connection.ws.send(data.subarray(start), (failure) => {
      if (!failure) return done();
      // Failing at once would drop what the other end said before it left.
      void this.#connection.closed.then((error) =>
        this.#afterReading(() =>
          done(error ?? this.#connection.lost("the other end has closed the stream")),
        ),
      );
    });
  }

  override _final(done: Done): void {
    this.#connection.ws.send(END, () => done());
  }

  override _destroy(error: Error | null, done: Done): void {
    const { ws } = this.#connection;
    if (error) ws.terminate();
    else if (!this.writableFinished || !this.#hasEnded) this.#connection.hangUp();
    else {
      // What was written may still wait for a slow reader.
      ws.resume();
      ws.close(NORMAL_CLOSE);
    }
    done(error);
  }

  #endReading(): void {
    this.#hasEnded = true;
    this.push(null);
    this.#connection.ws.resume();
  }

  #onClosed(error: Error | undefined): void {
    if (this.destroyed) return;
    if (!error) {
      if (!this.#hasEnded) this.#endReading();
    } else if (!this.#hasEnded || !this.writableFinished) {
      this.#afterReading(() => this.destroy(error));
    }
  }

  #afterReading(then: () => void): void {
    const check = (): void => {
      if (this.readableLength > 0) return;
      this.off("data", check);
      // After the other listeners have had the last chunk.
      setImmediate(then);
    };
    // Unlike `on`, this does not start the flow.
    this.prependListener("data", check);
    check();
  }
}
