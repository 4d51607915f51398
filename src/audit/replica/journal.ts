// The entries that have passed, in a file that only grows. Each frame is
//
//     length (4) | a bundle | the first 8 bytes of SHA-256(the frame's offset (8) | the bundle)
//
// Reading ends at a torn or damaged frame, and what is lost is fetched again.

import { createHash } from "node:crypto";
import { NO_BYTES } from "../../protocol/base/bytes.js";
import { uint64 } from "../../protocol/log/fields.js";
import { decodeBundle, encodeBundle } from "../../protocol/log/tiles.js";
import type { Folder } from "./folder.js";

const FILE = "entries";
const LENGTH_BYTES = 4;
const CHECK_BYTES = 8;
const MAX_BUNDLE_BYTES = 1 << 16;
const FLUSH_BYTES = 1 << 19;

export class Journal {
  readonly #folder: Folder;
  #written = 0;
  #waiting: Buffer[] = [];
  #waitingBytes = 0;

  constructor(folder: Folder) {
    this.#folder = folder;
  }

  /** The entries on disk, some at a time. Appending goes on where they end. */
  async *read(): AsyncGenerator<Uint8Array[]> {
    let [offset, rest] = [0, Buffer.alloc(0)];
    frames: for await (const chunk of this.#folder.stream(FILE)) {
      rest = Buffer.concat([rest, chunk]);
      while (rest.length >= LENGTH_BYTES) {
        const length = rest.readUInt32BE();
        const end = LENGTH_BYTES + length + CHECK_BYTES;
        if (length > MAX_BUNDLE_BYTES) break frames;
        if (rest.length < end) break;
        const bundle = rest.subarray(LENGTH_BYTES, LENGTH_BYTES + length);
        if (!frameOf(bundle, offset).equals(rest.subarray(0, end))) break frames;
        yield decodeBundle(bundle);
        [offset, rest] = [offset + end, rest.subarray(end)];
      }
    }
    this.#written ||= offset;
  }

  async append(entries: Uint8Array[]): Promise<void> {
    if (entries.length === 0) return;
    const frame = frameOf(encodeBundle(entries), this.#written + this.#waitingBytes);
    this.#waiting.push(frame);
    this.#waitingBytes += frame.length;
    if (this.#waitingBytes >= FLUSH_BYTES) await this.flush();
  }

  clear(): Promise<void> {
    return this.#folder.writeAt(FILE, 0, NO_BYTES);
  }

  async flush(): Promise<void> {
    if (this.#waitingBytes === 0) return;
    await this.#folder.writeAt(FILE, this.#written, Buffer.concat(this.#waiting));
    this.#written += this.#waitingBytes;
    [this.#waiting, this.#waitingBytes] = [[], 0];
  }
}

function frameOf(bundle: Uint8Array, offset: number): Buffer {
  const check = createHash("sha256").update(uint64(offset)).update(bundle).digest();
  const length = uint64(bundle.length).subarray(-LENGTH_BYTES);
  return Buffer.concat([length, bundle, check.subarray(0, CHECK_BYTES)]);
}
