// Limits on connections and messages. docs/limits.md lists them.

export const MAX_HEADER_BYTES = 16_384;
/** Counted after decompression. Fits a BatchGet of the longest names in escaped JSON. */
export const MAX_RPC_MESSAGE_BYTES = 131_072;
/** 24.8 days, a little under the longest timer that Node can set. */
export const MAX_RPC_TIMEOUT_MS = 2_147_480_000;
export const MAX_DECOMPRESSIONS = 16;
export const MAX_QUEUED_DECOMPRESSIONS = 4096;

/** For a TLS handshake, for the first bytes, and for a request's headers. */
export const HEADERS_TIMEOUT_MS = 10_000;
export const REQUEST_TIMEOUT_MS = 15_000;
/** The whole life of a bidirectional stream. Reflection is the only one. */
export const BIDI_STREAM_TIMEOUT_MS = 600_000;
/** Longer than a proxy's usual minute, so that the proxy is the one to hang up. */
export const IDLE_TIMEOUT_MS = 65_000;
/** How long the rest of a refused body is thrown away, so that its sender can read the answer. */
export const DISCARD_TIMEOUT_MS = 2000;
export const DRAIN_TIMEOUT_MS = 10_000;

export const MAX_CONNECTIONS = 20_000;
export const MAX_CONNECTIONS_PER_ADDRESS = 512;
export const MAX_HTTP2_STREAMS = 128;

/** Past this much in large unread answers, reads are refused on the connections that hold them. */
export const MAX_UNREAD_BYTES = 96 * 2 ** 20;
/** What a connection may hold even then. */
export const UNREAD_BYTES_PER_CONNECTION = 2 ** 20;
export const LARGE_ANSWER_BYTES = 16_384;
/**
 * Past this, Node resets a connection's new streams with ENHANCE_YOUR_CALM, which clients do not
 * retry. So it is more than the limits above let a connection hold.
 */
export const HTTP2_SESSION_MEGABYTES = 512;

/** How often the relay looks for dead connections, and shows streams that it is alive. */
export const RELAY_SWEEP_MS = 20_000;
/** What a relay connection that is not a stream may send between two sweeps. */
export const MAX_RELAY_CONTROL_BYTES = 16_384;
/** The relay stops reading a stream while this much waits to be sent on. */
export const RELAY_BUFFER_BYTES = 262_144;
/** The least that a frame counts as, in that buffer and against the rates. */
export const MIN_RELAY_FRAME_COST = 512;

export const MAX_DNS_CONNECTIONS = 1000;
export const MAX_DNS_CONNECTIONS_PER_ADDRESS = 32;
export const DNS_IDLE_TIMEOUT_MS = 10_000;
/** Of the same UDP answer to one /24 or /56. */
export const DNS_RESPONSE_ALLOWANCE = { burst: 100, perSecond: 20 };
/** Past this many that wait for a signature, UDP answers are truncated. */
export const MAX_DNS_ANSWERS_TO_SIGN = 1000;
/** How long signing may go on before other requests get their turn. */
export const DNS_SIGNING_SLICE_MS = 2;
