import { equalBytes, NO_BYTES } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { MAX_FILE_BYTES } from "../../protocol/base/limits.js";
import { dearmor } from "../../protocol/pki/format/armor.js";
import { type Certificate, readCertificate } from "../../protocol/pki/format/certificate.js";
import { keyBytesOf } from "../../protocol/pki/format/layout.js";
import { keyRevocationIn, loneRevocationOf } from "../../protocol/pki/key-revocation.js";
import { dropCertifications } from "../../protocol/pki/minimal.js";

export interface OpenPgpKey {
  /** The Ed25519 primary key, to provision a name with. */
  key: Uint8Array;
  fingerprint: string;
  /** The export without its armour, to put as `pki`. */
  content: Uint8Array;
  /** Present if the export holds a valid revocation of the key. */
  revoked?: true;
}

/** Reads an OpenPGP public key, binary or armoured. The server checks its signatures on upload. */
export function readOpenPgpKey(file: Uint8Array): OpenPgpKey {
  const content = dearmor(file);
  const certificate = readCertificate(content);
  const { ownerKey: key, fingerprint } = certificate;
  const revocation = keyRevocationIn(certificate, content);
  return { key, fingerprint, content, ...(revocation && { revoked: true }) };
}

/**
 * The key as a `pki` file can hold it: `content` itself if that fits, or else a copy shortened by
 * `dropCertifications`. Undefined if even that is too large.
 */
export function fitOpenPgpKey(content: Uint8Array): Uint8Array | undefined {
  if (content.length <= MAX_FILE_BYTES) return content;
  const shortened = dropCertifications(content);
  return shortened.length <= MAX_FILE_BYTES ? shortened : undefined;
}

/** The valid revocation of a `pki` file's key, if the file holds one or `beside` is one. */
export function revocationOf(
  ownerKey: Uint8Array,
  pki: Uint8Array,
  beside: Uint8Array = NO_BYTES,
): Uint8Array | undefined {
  let certificate: Certificate;
  try {
    certificate = readCertificate(pki);
  } catch {
    return undefined;
  }
  // A file without a proof is the server's word, and could be any revoked key.
  if (!equalBytes(certificate.ownerKey, ownerKey)) return undefined;
  return (
    keyRevocationIn(certificate, beside.subarray(0, MAX_FILE_BYTES)) ??
    keyRevocationIn(certificate, pki)
  );
}

/** What to upload of a revocation certificate or of a revoked key. It is never a secret key. */
export function revocationToSend(file: Uint8Array): Uint8Array {
  const lone = loneRevocationOf(file);
  if (lone) return lone;
  const content = dearmor(file);
  const revocation = keyRevocationIn(readCertificate(content), content);
  if (!revocation) {
    throw new DensysError(
      "invalid_content",
      "this OpenPGP key holds no valid revocation; give its certificate from gpg's openpgp-revocs.d, or make one with gpg --generate-revocation",
    );
  }
  // Send the whole key if it fits: a name without a `pki` file cannot use a lone revocation.
  const key = keyBytesOf(content);
  return key.length <= MAX_FILE_BYTES ? key : revocation;
}
