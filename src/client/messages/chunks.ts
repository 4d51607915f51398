// Helpers for streams of bytes, which work in Node and in browsers.

import { concatBytes, NO_BYTES } from "../../protocol/base/bytes.js";

/** A stream of data that may be too large to hold in memory. */
export type Chunks = AsyncIterable<Uint8Array>;

export async function* chunksOf(bytes: Uint8Array): Chunks {
  yield bytes;
}

function joined(pieces: Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(pieces.reduce((sum, { length }) => sum + length, 0));
  let offset = 0;
  for (const piece of pieces) {
    whole.set(piece, offset);
    offset += piece.length;
  }
  return whole;
}

export async function gather(chunks: Chunks): Promise<Uint8Array> {
  const pieces: Uint8Array[] = [];
  for await (const chunk of chunks) pieces.push(chunk);
  return joined(pieces);
}

/**
 * Reads ahead. `start` has at least `length` bytes, unless the data is shorter, and `all` is the
 * whole stream from its beginning.
 */
export async function peek(
  chunks: Chunks,
  length: number,
): Promise<{ start: Uint8Array; all: Chunks }> {
  const iterator = chunks[Symbol.asyncIterator]();
  const pieces: Uint8Array[] = [];
  for (let seen = 0; seen < length; ) {
    const { done, value } = await iterator.next();
    if (done) break;
    pieces.push(value);
    seen += value.length;
  }
  const start = joined(pieces);
  async function* all(): Chunks {
    yield start;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return { start, all: all() };
}

/** The same data in chunks whose lengths are multiples of `unit`, but for the last. */
export async function* inMultiplesOf(unit: number, chunks: Chunks): Chunks {
  let held = NO_BYTES;
  for await (const chunk of chunks) {
    const bytes = concatBytes(held, chunk);
    const end = bytes.length - (bytes.length % unit);
    held = bytes.subarray(end);
    yield bytes.subarray(0, end);
  }
  yield held;
}

export function toStream(chunks: Chunks): ReadableStream<Uint8Array> {
  const iterator = chunks[Symbol.asyncIterator]();
  return new ReadableStream({
    async pull(controller) {
      const { done, value } = await iterator.next();
      if (done) controller.close();
      else controller.enqueue(value);
    },
  });
}

/** Uses a reader, because Safari cannot iterate over a ReadableStream. */
export async function* fromStream(stream: ReadableStream<Uint8Array>): Chunks {
  const reader = stream.getReader();
  for (let next = await reader.read(); !next.done; next = await reader.read()) yield next.value;
}
