import { sha256 as portable } from "@noble/hashes/sha2.js";

// Not imported, so that this file also runs in browsers.
const native = globalThis.process?.getBuiltinModule?.("node:crypto")?.hash;

/** Node's own where there is one: the log is mostly hashes, and that is several times as fast. */
export function sha256(data: Uint8Array): Uint8Array {
  if (!native) return portable(data);
  const digest = new Uint8Array(portable.outputLen);
  sha256Into(data, digest, 0);
  return digest;
}

/** Writes the digest into `target` at `start`, for callers that must not allocate. */
export function sha256Into(data: Uint8Array, target: Uint8Array, start: number): void {
  if (!native) {
    target.set(portable(data), start);
    return;
  }
  // Node takes longer to make a buffer than to hash, but makes a string at once.
  const digest = native("sha256", data, "binary");
  for (let at = 0; at < digest.length; at++) target[start + at] = digest.charCodeAt(at);
}
