// relay/ is what both sides of the relay agree on, beside its messages in proto/ and its proofs in
// signing/. docs/relay.md describes the protocol.

import { type DescMessage, fromBinary, type MessageShape } from "@bufbuild/protobuf";
import type { RelayEnding } from "../../../gen/densys/v1/relay_pb.js";

export const RELAY_PATH = "/relay/v1";
export const NONCE_BYTES = 32;
/** Longer writes are sliced. One of 64 KiB fits with its TLS framing, and takes no second message. */
export const MAX_RELAY_MESSAGE_BYTES = 69_632;

/** How long a listener has to take a call. A call that fails takes this long, whatever the cause. */
export const CALL_TIMEOUT_MS = 5000;
/** Under the minute after which proxies cut a quiet connection. */
export const PING_INTERVAL_MS = 25_000;

export const NORMAL_CLOSE = 1000;
const FIRST_ENDING_CODE = 4000;

export function closeCodeOf(ending: RelayEnding): number {
  return FIRST_ENDING_CODE + ending;
}

/** The result is no `RelayEnding` if the code is one of WebSocket's own. */
export function endingOf(closeCode: number): RelayEnding {
  return closeCode - FIRST_ENDING_CODE;
}

/** Undefined if the bytes are no such message. */
export function decode<Schema extends DescMessage>(
  schema: Schema,
  bytes: Uint8Array,
): MessageShape<Schema> | undefined {
  try {
    return fromBinary(schema, bytes);
  } catch {
    return undefined;
  }
}

/** The options of `ws`, for both sides. */
export const WEBSOCKET_OPTIONS = {
  maxPayload: MAX_RELAY_MESSAGE_BYTES,
  // A message in thousands of pieces would take far more memory than its size.
  maxFragments: 64,
  maxBufferedChunks: 1024,
  perMessageDeflate: false,
  // `ws` would queue pongs without bound for a peer that pings and does not read.
  autoPong: false,
  // A stream's last bytes may wait for a slow reader. Silence is what ends a dead connection.
  closeTimeout: 86_400_000,
  // Masks keep a web page from choosing the bytes on the wire. These are ciphertext, and a mask of
  // zeros spares both sides a pass over each of them.
  generateMask: (mask: Uint8Array): void => void mask.fill(0),
};
