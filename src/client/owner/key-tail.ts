import { NO_BYTES } from "../../protocol/base/bytes.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import type { ResolvedFile } from "../claims/claim.js";

export interface KeyTail {
  /** What follows the new keys. */
  kept: Uint8Array;
  /** How many bytes are left out. */
  lost: number;
}

/**
 * What a rotation does with the bytes after a `key` file's two keys. It keeps them only if they
 * have a proof, since signing them would otherwise turn the server's word into one.
 */
export function tailOnRotation({ content, verified }: ResolvedFile): KeyTail {
  const tail = content.subarray(2 * KEY_BYTES);
  return verified ? { kept: tail, lost: 0 } : { kept: NO_BYTES, lost: tail.length };
}
