import { Duplex } from "node:stream";
import type { TLSSocket } from "node:tls";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";

// peer/channel/ is a TLS 1.3 stream between two names, each proved by its owner key. This file is
// the stream after the handshake. Node reports a TLS connection that was cut just like one that was
// closed, so data goes in length-prefixed frames, and two special lengths mark the end and its
// receipt.

const HEADER_BYTES = 4;
/** The sender has no more to say. */
const END = 0;
/** The sender has had everything up to the other's END. */
const RECEIPT = 0xffff_ffff;
const MAX_FRAME_BYTES = 2 ** 30;
/** In each direction. Several writes then go out as one, which pays for the frames. */
const BUFFER_BYTES = 256 * 1024;
const KEEP_ALIVE_MS = 30_000;

type Done = (error?: Error | null) => void;

/**
 * A stream to a peer that has proved its name. "end" means that all of the peer's data is here.
 * Once both directions have ended, "close" without an "error" means that all of ours is there.
 */
export class Channel extends Duplex {
  /** The peer's verified name, folded. */
  readonly peer: string;
  readonly remoteAddress: string | undefined;
  readonly #socket: TLSSocket;
  #header = 0;
  #headerBytes = 0;
  #leftOfFrame = 0;
  #hasEnd = false;
  #hasReceipt = false;
  #onSettled: (() => void) | undefined;

  constructor(socket: TLSSocket, peer: string) {
    super({ allowHalfOpen: true, highWaterMark: BUFFER_BYTES });
    this.peer = peer;
    this.remoteAddress = socket.remoteAddress;
    this.#socket = socket;
    // A peer must not be able to end the process of a program that has no handler yet.
    this.on("error", () => {});
    socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS);
    socket.on("data", (bytes: Buffer) => this.#take(bytes));
    socket.on("error", () => socket.destroy());
    socket.on("close", () => {
      if (!this.#hasEnd) this.destroy(this.#cut());
      this.#onSettled?.();
    });
  }

  override _read(): void {
    this.#socket.resume();
  }

  override _writev(chunks: { chunk: Buffer }[], done: Done): void {
    const pieces: Buffer[] = [];
    for (const { chunk } of chunks) {
      for (let at = 0; at < chunk.length; at += MAX_FRAME_BYTES) {
        const data = chunk.subarray(at, at + MAX_FRAME_BYTES);
        pieces.push(header(data.length), data);
      }
    }
    const last = pieces.pop();
    if (!last) {
      done();
      return;
    }
    this.#socket.cork();
    for (const piece of pieces) this.#socket.write(piece);
    this.#socket.write(last, (error) => done(error && this.#cut()));
    this.#socket.uncork();
  }

  override _final(done: Done): void {
    // If this fails, the missing receipt tells, after what has arrived has been read.
    this.#socket.write(header(END), () => done());
  }

  override _destroy(error: Error | null, done: Done): void {
    if (error || !this.readableEnded || !this.writableFinished) {
      this.#socket.destroy();
      done(error);
      return;
    }
    this.#onSettled = () => {
      this.#onSettled = undefined;
      this.#socket.destroySoon();
      done(this.#hasReceipt ? null : this.#cut());
    };
    if (this.#hasReceipt || this.#socket.destroyed) this.#onSettled();
  }

  #take(bytes: Buffer): void {
    let hasRoom = true;
    for (let at = 0; at < bytes.length && !this.#socket.destroyed; ) {
      if (this.#leftOfFrame > 0) {
        const data = bytes.subarray(at, at + this.#leftOfFrame);
        at += data.length;
        this.#leftOfFrame -= data.length;
        hasRoom = this.push(data);
      } else {
        this.#header = this.#header * 256 + bytes.readUInt8(at++);
        if (++this.#headerBytes === HEADER_BYTES) this.#startFrame();
      }
    }
    // After the end nothing asks for more, and a receipt is still to come.
    if (!hasRoom && !this.#hasEnd) this.#socket.pause();
  }

  #startFrame(): void {
    const length = this.#header;
    this.#header = this.#headerBytes = 0;
    if (length === RECEIPT) {
      this.#hasReceipt = true;
      this.#onSettled?.();
    } else if (this.#hasEnd) {
      this.#socket.destroy();
    } else if (length === END) {
      this.#hasEnd = true;
      this.#socket.write(header(RECEIPT));
      this.push(null);
    } else {
      this.#leftOfFrame = length;
    }
  }

  #cut(): DensysError {
    return new DensysError(
      "unreachable",
      `the connection to ${quote(this.peer)} was cut, so the data may be incomplete`,
    );
  }
}

function header(length: number): Buffer {
  const bytes = Buffer.allocUnsafe(HEADER_BYTES);
  bytes.writeUInt32BE(length);
  return bytes;
}
