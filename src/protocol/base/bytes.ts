export { equalBytes } from "@noble/curves/utils.js";
export { bytesToHex as toHex, concatBytes, hexToBytes as fromHex } from "@noble/hashes/utils.js";

export const NO_BYTES: Uint8Array = new Uint8Array();

const encoder = new TextEncoder();

/** Text becomes UTF-8; bytes pass through. */
export function toBytes(data: string | Uint8Array): Uint8Array {
  return typeof data === "string" ? encoder.encode(data) : data;
}
