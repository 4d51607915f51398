// Decompresses requests, with a bound on the memory that one message, and all together, can take.

import { compressionBrotli, compressionGzip } from "@connectrpc/connect-node";
import { overloaded } from "../../../protocol/base/errors.js";
import {
  MAX_DECOMPRESSIONS,
  MAX_QUEUED_DECOMPRESSIONS,
  MAX_RPC_MESSAGE_BYTES,
} from "../../base/limits.js";
import type { Compression } from "./connect-internals.js";

/** The smallest Brotli window, of 2^bits − 16 bytes, that holds the largest message. */
const WINDOW_BITS = Math.ceil(Math.log2(MAX_RPC_MESSAGE_BYTES + 16));

export const COMPRESSIONS: Compression[] = [
  compressionGzip,
  {
    ...compressionBrotli,
    decompress: (bytes, limit) => compressionBrotli.decompress(narrowWindow(bytes), limit),
  },
];

/**
 * A Brotli decoder fills its whole window, of up to 16 MB, before we see any output to limit.
 * A message within our limit decodes the same with a smaller window, so we rewrite its header.
 */
function narrowWindow(bytes: Uint8Array): Uint8Array<ArrayBuffer> {
  const copy = new Uint8Array(bytes);
  const first = copy[0] ?? 0;
  // Windows of 18 to 24 bits are written as a set bit, then the excess over 17 in three bits.
  if (first & 1 && 17 + ((first >> 1) & 7) > WINDOW_BITS) {
    copy[0] = (first & 0xf1) | ((WINDOW_BITS - 17) << 1);
  }
  return copy;
}

const waiting: (() => void)[] = [];
let running = 0;

/** Only a few decoders hold memory at once, however many requests there are. */
export async function decompress(compression: Compression, bytes: Uint8Array): Promise<Uint8Array> {
  if (waiting.length >= MAX_QUEUED_DECOMPRESSIONS) throw overloaded();
  if (running < MAX_DECOMPRESSIONS) running++;
  else await new Promise<void>((resolve) => waiting.push(resolve));
  try {
    return await compression.decompress(bytes, MAX_RPC_MESSAGE_BYTES);
  } finally {
    const next = waiting.shift();
    if (next) next();
    else running--;
  }
}
