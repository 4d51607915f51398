// The frames that follow the handshake. Node reports a TLS connection that was cut just like one
// that was closed, so the end of the data has to be marked. docs/channel.md has the bytes.

/** Version 1, which 0.2 speaks, has no control frames. */
export type Version = 1 | 2;

export type Frame =
  /** Some of a data frame, as it arrives. */
  | { kind: "data"; bytes: Buffer }
  | { kind: "control"; type: number; body: Buffer }
  | { kind: "end" | "receipt" | "malformed" };

const HEADER_BYTES = 4;
const [END, RECEIPT] = [0, 0xffff_ffff];
/** In version 2, a header's first byte is the type, which is 0 for data. */
const TYPE_UNIT = 2 ** 24;
const MAX_CONTROL_BYTES = 2 ** 16;
export const MAX_DATA_BYTES = TYPE_UNIT - 1;

export const END_FRAME = uint32(END);
export const RECEIPT_FRAME = uint32(RECEIPT);

export function controlFrame(type: number, body: Buffer): Buffer {
  return Buffer.concat([uint32(type * TYPE_UNIT + body.length), body]);
}

export function uint32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(HEADER_BYTES);
  bytes.writeUInt32BE(value);
  return bytes;
}

/** Finds the frames in a stream, however it is split. */
export class FrameReader {
  readonly #version: Version;
  #header = 0;
  #headerBytes = 0;
  #left = 0;
  #control: { type: number; body: Buffer } | undefined;

  constructor(version: Version) {
    this.#version = version;
  }

  *read(chunk: Buffer): Generator<Frame> {
    for (let at = 0; at < chunk.length; ) {
      if (this.#left > 0) {
        const bytes = chunk.subarray(at, at + this.#left);
        if (this.#control) bytes.copy(this.#control.body, this.#control.body.length - this.#left);
        at += bytes.length;
        this.#left -= bytes.length;
        if (!this.#control) yield { kind: "data", bytes };
      } else {
        this.#header = this.#header * 256 + chunk.readUInt8(at++);
        const frame = ++this.#headerBytes === HEADER_BYTES && this.#start();
        if (frame) yield frame;
      }
      if (this.#control && this.#left === 0) {
        const control = this.#control;
        this.#control = undefined;
        yield { kind: "control", ...control };
      }
    }
  }

  #start(): Frame | undefined {
    const header = this.#header;
    this.#header = this.#headerBytes = 0;
    if (header === END) return { kind: "end" };
    if (header === RECEIPT) return { kind: "receipt" };
    const type = this.#version === 1 ? 0 : Math.floor(header / TYPE_UNIT);
    this.#left = header - type * TYPE_UNIT;
    if (type === 0) return undefined;
    if (this.#left > MAX_CONTROL_BYTES) return { kind: "malformed" };
    this.#control = { type, body: Buffer.alloc(this.#left) };
    return undefined;
  }
}
