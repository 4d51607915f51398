import { sha256 as portable } from "@noble/hashes/sha2.js";

// Not imported, so that this file also runs in browsers.
const native = globalThis.process?.getBuiltinModule?.("node:crypto")?.hash;

/** Node's own where there is one: the log is mostly hashes, and that is several times as fast. */
export function sha256(data: Uint8Array): Uint8Array {
  if (!native) return portable(data);
  // Node takes longer to make a buffer than to hash, but makes a string at once.
  const digest = native("sha256", data, "binary");
  const bytes = new Uint8Array(digest.length);
  for (let index = 0; index < bytes.length; index++) bytes[index] = digest.charCodeAt(index);
  return bytes;
}
