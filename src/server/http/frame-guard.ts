import { constants } from "node:http2";
import type { Socket } from "node:net";
import { Duplex } from "node:stream";

const PREFACE_BYTES = 24;
const HEADER_BYTES = 9;
const TYPE_OFFSET = 3;
const [GOAWAY, UNASSIGNED] = [7, 0xef];
const [ACK, PADDED, PRIORITY] = [0x01, 0x08, 0x20];

const padding = (flags: number): number => (flags & PADDED ? 1 : 0);

/** The lengths that RFC 9113 and RFC 9218 allow, by frame type. */
const IS_VALID_LENGTH: Record<number, (length: number, flags: number) => boolean> = {
  0: (length, flags) => length >= padding(flags), // DATA
  1: (length, flags) => length >= padding(flags) + (flags & PRIORITY ? 5 : 0), // HEADERS
  2: (length) => length === 5, // PRIORITY
  3: (length) => length === 4, // RST_STREAM
  4: (length, flags) => (flags & ACK ? length === 0 : length % 6 === 0), // SETTINGS
  5: (length, flags) => length >= padding(flags) + 4, // PUSH_PROMISE
  6: (length) => length === 8, // PING
  7: (length) => length >= 8, // GOAWAY
  8: (length) => length === 4, // WINDOW_UPDATE
  16: (length) => length >= 4, // PRIORITY_UPDATE
};

/** The error code for a frame's header, if it is one that Node must not see or would not refuse. */
function faultOf(header: Buffer): number | undefined {
  const type = header.readUInt8(TYPE_OFFSET);
  if (IS_VALID_LENGTH[type]?.(header.readUIntBE(0, 3), header.readUInt8(4)) === false)
    return constants.NGHTTP2_FRAME_SIZE_ERROR;
  // RFC 9113, section 6.8. The first bit of a stream's number is reserved, and is ignored.
  if (type === GOAWAY && (header.readUInt32BE(5) & 0x7fffffff) !== 0)
    return constants.NGHTTP2_PROTOCOL_ERROR;
  return undefined;
}

function afterTurns(turns: number, then: () => void): void {
  if (turns === 0) then();
  else setImmediate(afterTurns, turns - 1, then);
}

/**
 * Stands between a socket and Node's HTTP/2, and emits "badFrame" with an error code in place of a
 * frame that `faultOf` refuses. The nghttp2 in Node 20 aborts the process if it reads one of the
 * wrong length just after it has decided to end the session. The socket's end is not passed on, as
 * Node would stop answering.
 */
export class FrameGuard extends Duplex {
  readonly #socket: Socket;
  readonly #header = Buffer.alloc(HEADER_BYTES);
  #filled = 0;
  #toSkip = PREFACE_BYTES;

  constructor(socket: Socket) {
    super();
    this.#socket = socket;
    const pass = (chunk: Buffer): void => {
      const valid = this.#validBytesOf(chunk);
      if (valid === chunk.length) return void (this.push(chunk) || socket.pause());
      socket.off("data", pass);
      this.push(chunk.subarray(0, valid));
      this.emit("badFrame", faultOf(this.#header));
    };
    socket.on("data", pass).once("close", () => this.destroy());
  }

  /** Calls back in a later turn of the event loop, once all that was passed on has been read. */
  afterReading(then: () => void): void {
    setImmediate(() =>
      this.readableLength === 0 ? then() : this.once("data", () => this.afterReading(then)),
    );
  }

  /**
   * Node writes an answer's body in one turn, asks for its trailers in the next, and writes them in
   * a third. This keeps what is written until then, so that all leaves in one packet.
   */
  awaitTrailers(): void {
    if (this.#socket.writableCorked) return;
    this.#socket.cork();
    afterTurns(3, () => this.#socket.uncork());
  }

  override _read(): void {
    this.#socket.resume();
  }

  // A write that fails closes the socket, which is how Node's HTTP/2 learns of it.
  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    const socket = this.#socket;
    const bytes = Buffer.concat(chunks.map(({ chunk }) => chunk));
    // Node writes no more until it hears that this is done.
    if (socket.writableCorked && !socket.writableNeedDrain) {
      socket.write(bytes);
      done();
    } else {
      socket.write(bytes, () => done());
    }
  }

  override _final(done: () => void): void {
    this.#socket.end(() => done());
  }

  #validBytesOf(chunk: Buffer): number {
    const header = this.#header;
    let offset = this.#toSkip;
    while (offset < chunk.length) {
      const copied = chunk.copy(header, this.#filled, offset);
      // A GOAWAY gets an unassigned type, which Node ignores. Otherwise Node would tear the session
      // down in the middle of reading, which is not safe. Nothing is lost: we start no streams, and
      // the sender goes on to close the connection.
      const typeAt = offset + TYPE_OFFSET - this.#filled;
      if (typeAt >= offset && chunk[typeAt] === GOAWAY) chunk[typeAt] = UNASSIGNED;
      this.#filled = (this.#filled + copied) % HEADER_BYTES;
      if (this.#filled === 0) {
        if (faultOf(header) !== undefined) return offset;
        offset += header.readUIntBE(0, 3);
      }
      offset += copied;
    }
    this.#toSkip = offset - chunk.length;
    return chunk.length;
  }
}
