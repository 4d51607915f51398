// Splits the body of a gRPC, gRPC-Web or streaming Connect request into envelopes. An envelope is
// one message behind a prefix.

import { MAX_RPC_MESSAGE_BYTES } from "../../base/limits.js";

/** One byte of flags, and four for the message's length. */
export const PREFIX_BYTES = 5;

/**
 * Yields one envelope at a time, with its prefix. Connect's own splitter builds all that a chunk
 * holds at once, which can be thousands. An envelope that is cut off or too large is yielded
 * incomplete, as the last one.
 */
export async function* splitEnvelopes(body: AsyncIterable<Uint8Array>): AsyncGenerator<Buffer> {
  let chunks: Uint8Array[] = [];
  let length = 0;
  let needed = PREFIX_BYTES;
  for await (const chunk of body) {
    chunks.push(chunk);
    length += chunk.length;
    if (length < needed) continue;
    let rest = Buffer.concat(chunks);
    for (
      needed = sizeOf(rest);
      needed <= rest.length || isTooLarge(needed);
      needed = sizeOf(rest)
    ) {
      if (isTooLarge(needed)) return yield rest.subarray(0, PREFIX_BYTES);
      yield rest.subarray(0, needed);
      rest = rest.subarray(needed);
    }
    [chunks, length] = [[rest], rest.length];
  }
  if (length > 0) yield Buffer.concat(chunks);
}

export function isWhole(envelope: Buffer): boolean {
  return sizeOf(envelope) === envelope.length;
}

export function isOversized(envelope: Buffer): boolean {
  return isTooLarge(sizeOf(envelope));
}

/** The size that the first envelope declares, with its prefix. Just the prefix's if that is cut. */
function sizeOf(bytes: Buffer): number {
  return PREFIX_BYTES + (bytes.length < PREFIX_BYTES ? 0 : bytes.readUInt32BE(1));
}

function isTooLarge(size: number): boolean {
  return size > PREFIX_BYTES + MAX_RPC_MESSAGE_BYTES;
}
