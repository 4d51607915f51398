import { dropCertifications, type OpenPgpKey, readOpenPgpKey } from "../client/index.js";
import { toBytes } from "../protocol/bytes.js";
import { checkOwnerKey } from "../protocol/eddsa.js";
import { DensysError } from "../protocol/errors.js";
import { KEY_BYTES, MAX_FILE_BYTES } from "../protocol/limits.js";
import { loneRevocationOf } from "../protocol/pki/key-revocation.js";
import { decodeBinaryText } from "../protocol/text.js";

/** gpg writes this byte in front of an Ed25519 key. */
const GPG_PREFIX = 0x40;

export interface TypedKey {
  key: Uint8Array;
  openPgp?: OpenPgpKey;
  /** What can be published of it: all, what `dropCertifications` leaves, or nothing. */
  pki?: OpenPgpKey;
}

/** Reads a public key in the forms that people copy one in. */
export function parseKeyText(text: string): TypedKey {
  if (/(PRIVATE|SECRET) KEY|"seed"/.test(text)) {
    throw new DensysError(
      "invalid_key",
      "this is a secret key; keep it to yourself, and give the public one",
    );
  }
  if (text.includes("-----BEGIN PGP")) return fromOpenPgp(toBytes(text));
  const bytes = decodeBinaryText(text);
  if (!bytes) {
    throw new DensysError(
      "invalid_key",
      "this is not a whole key; give 64 hex digits, or 44 characters of base64",
    );
  }
  const key = bytes.length === KEY_BYTES + 1 && bytes[0] === GPG_PREFIX ? bytes.subarray(1) : bytes;
  checkOwnerKey(key);
  return { key };
}

export function fromOpenPgp(file: Uint8Array): TypedKey {
  if (loneRevocationOf(file)) {
    throw new DensysError(
      "invalid_key",
      "this is a revocation certificate; give the public key, from gpg --export",
    );
  }
  const openPgp = readOpenPgpKey(file);
  checkOwnerKey(openPgp.key);
  const { key, content } = openPgp;
  if (content.length <= MAX_FILE_BYTES) return { key, openPgp, pki: openPgp };
  const shorter = dropCertifications(content);
  const fits = shorter.length <= MAX_FILE_BYTES;
  return { key, openPgp, pki: fits ? { ...openPgp, content: shorter } : undefined };
}

/** A query string turns base64's "+" into a space, while spaces in hex are just spaces. */
export function keyTextFromUrl(parameter: string): string {
  return /^[\sx0-9a-f:]*$/i.test(parameter) ? parameter : parameter.replaceAll(" ", "+");
}
