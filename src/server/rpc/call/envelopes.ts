import { MAX_RPC_MESSAGE_BYTES } from "../../base/limits.js";

/** A byte of flags and four of length, before each message in gRPC, gRPC-Web and Connect streams. */
export const PREFIX_BYTES = 5;

/**
 * Yields each envelope with its prefix, and only when asked: Connect's own splitter builds all
 * that a chunk holds, which can be thousands. One that is cut off or too large ends the stream.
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

export function envelop(message: Uint8Array): Buffer {
  const envelope = Buffer.allocUnsafe(PREFIX_BYTES + message.length);
  envelope[0] = 0;
  envelope.writeUInt32BE(message.length, 1);
  envelope.set(message, PREFIX_BYTES);
  return envelope;
}

export function isWhole(envelope: Buffer): boolean {
  return sizeOf(envelope) === envelope.length;
}

export function isOversized(envelope: Buffer): boolean {
  return isTooLarge(sizeOf(envelope));
}

/** Of the first envelope, or of its prefix if that is not all there. */
function sizeOf(bytes: Buffer): number {
  return PREFIX_BYTES + (bytes.length < PREFIX_BYTES ? 0 : bytes.readUInt32BE(1));
}

function isTooLarge(size: number): boolean {
  return size > PREFIX_BYTES + MAX_RPC_MESSAGE_BYTES;
}
