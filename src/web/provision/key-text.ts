import { fitOpenPgpKey, type OpenPgpKey, readOpenPgpKey } from "../../client/claims/openpgp-key.js";
import { toBytes, toHex } from "../../protocol/base/bytes.js";
import { checkOwnerKey } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import {
  decodeBinaryText,
  decodeText,
  readBinaryFile,
  readBinaryText,
} from "../../protocol/base/text.js";
import { loneRevocationOf } from "../../protocol/pki/key-revocation.js";

/** gpg writes this byte in front of an Ed25519 key. */
const GPG_PREFIX = 0x40;

/** In hex, what precedes an Ed25519 key in OpenSSH's form and in SubjectPublicKeyInfo. */
const WRAPPED_KEY =
  /^(?:0000000b7373682d6564323535313900000020|302a300506032b6570032100)([0-9a-f]{64})$/;

/** An OpenSSH line, RFC 4716 as PuTTY saves it, and PEM. */
const WRAPPINGS = [
  /(?:ssh|ecdsa)-\S+\s+(AAAA\S+)/,
  /BEGIN SSH2 PUBLIC KEY.*?\n(AAAA[^-]+)/s,
  /-----BEGIN (?:RSA )?PUBLIC KEY-----([^-]+)/,
];

export interface TypedKey {
  key: Uint8Array;
  /** Whether it came in an OpenSSH or PEM wrapping, which says that it is Ed25519. */
  isWrapped?: boolean;
  openPgp?: OpenPgpKey;
  /** What can be published of it: all, what `dropCertifications` leaves, or nothing. */
  pki?: OpenPgpKey;
}

/** Reads a public key in the forms that people copy one in. */
export function parseKeyText(text: string): TypedKey {
  const inner = unwrapped(text);
  const { bytes, kind } = readBinaryText(inner ?? text) ?? {};
  if (kind === "secret" || /(PRIVATE|SECRET) KEY|"seed"|"secrets"|BEGIN AGE /.test(text)) {
    throw new DensysError(
      "invalid_key",
      "this is a secret key; keep it to yourself, and give the public one",
    );
  }
  if (text.includes("-----BEGIN PGP")) return fromOpenPgp(toBytes(text));
  if (!bytes) {
    throw new DensysError(
      "invalid_key",
      "this is not a whole key; give 64 hex digits, 52 characters of base32, or 44 of base64",
    );
  }
  const key = bytes.length === KEY_BYTES + 1 && bytes[0] === GPG_PREFIX ? bytes.subarray(1) : bytes;
  checkOwnerKey(key);
  return { key, isWrapped: inner !== undefined };
}

/** A key file as text for `parseKeyText`. It may hold raw bytes, with or without a prefix. */
export function keyTextOfFile(file: Uint8Array): string {
  const { bytes, kind } = readBinaryFile(file, [KEY_BYTES]) ?? {};
  if (bytes?.length !== KEY_BYTES) return decodeText(file);
  return `${kind ? `${kind}-` : ""}${toHex(bytes)}`;
}

/** The key of an OpenSSH public key or a PEM one, in hex. */
function unwrapped(text: string): string | undefined {
  const base64 = WRAPPINGS.map((form) => form.exec(text.slice(0, 4096))?.[1]).find(Boolean);
  const bytes = base64 && decodeBinaryText(base64);
  if (!bytes) return undefined;
  const key = WRAPPED_KEY.exec(toHex(bytes))?.[1];
  if (key) return key;
  throw new DensysError("invalid_key", "this is not an Ed25519 key; give one of that type");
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
  const fitting = fitOpenPgpKey(content);
  if (fitting === content) return { key, openPgp, pki: openPgp };
  return { key, openPgp, pki: fitting && { ...openPgp, content: fitting } };
}

/** A query string turns base64's "+" into a space, while spaces in hex are just spaces. */
export function keyTextFromUrl(parameter: string): string {
  return /^[\sx0-9a-f:]*$/i.test(parameter) ? parameter : parameter.replaceAll(" ", "+");
}
