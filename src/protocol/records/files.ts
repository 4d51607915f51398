// records/ describes what is stored under a name: its three files, its histories of keys and
// recoveries, and its expiry. Server and clients parse and bound these with the same functions.

import { DensysError, type Refusal } from "../base/errors.js";
import { KEY_BYTES, MAX_FILE_BYTES } from "../base/limits.js";

export const FILE_NAMES = ["key", "pki", "gua"] as const;
export type FileName = (typeof FILE_NAMES)[number];

export function isFileName(text: string): text is FileName {
  return (FILE_NAMES as readonly string[]).includes(text);
}

export function checkSize(content: Uint8Array, file: FileName): void {
  if (content.length <= MAX_FILE_BYTES) return;
  if (file === "pki") throw pkiTooLarge(content.length);
  throw new DensysError(
    "too_large",
    `the content is ${content.length} bytes; shorten it to ${MAX_FILE_BYTES}`,
  );
}

export const EXPORT_MINIMAL = "export it with gpg --export --export-options export-minimal";

/** The size is left out where the input was not read to its end. */
export function pkiTooLarge(bytes?: number): Refusal {
  return new DensysError(
    "too_large",
    `the OpenPGP key is too large${bytes ? ` (${bytes} bytes)` : ""} for the ${MAX_FILE_BYTES} bytes of a pki file; ${EXPORT_MINIMAL}, which leaves out other people's certifications and expired subkeys`,
  );
}

export function ownerKeyOf(keyFile: Uint8Array): Uint8Array {
  if (keyFile.length < KEY_BYTES) {
    throw new DensysError(
      "invalid_content",
      `the key file is ${keyFile.length} bytes; start it with the ${KEY_BYTES}-byte owner key`,
    );
  }
  return keyFile.subarray(0, KEY_BYTES);
}

/** The bytes that, by convention, hold an X25519 key. Empty when the file has none. */
export function encryptionKeyOf(keyFile: Uint8Array): Uint8Array {
  return keyFile.subarray(KEY_BYTES, 2 * KEY_BYTES);
}

/** The bound signature that stored a file. */
export interface Proof {
  operation: "put" | "rotate";
  revision: number;
  signature: Uint8Array;
}
