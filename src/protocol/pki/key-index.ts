import { sha256 } from "@noble/hashes/sha2.js";
import { toBytes, toHex } from "../base/bytes.js";
import { MAX_FILE_BYTES } from "../base/limits.js";
import { type Certificate, fingerprintOf, readCertificate } from "./format/certificate.js";
import { assembleKey, writePart } from "./format/parts.js";
import { type SelfSignature, selfSignaturesOf } from "./self-signatures.js";

/** What one copy of a key adds to the keyserver. */
export interface KeyIndex {
  fingerprint: string;
  /** `id` is equal for equal statements, and sorts the newest first. */
  parts: { id: string; position: number; packets: Uint8Array }[];
  subkeys: { subkey: string; backSigned: boolean }[];
  revocations: Uint8Array | null;
}

export async function indexPki(file: Uint8Array): Promise<KeyIndex> {
  const certificate = readCertificate(file);
  return keyIndexOf(certificate, await selfSignaturesOf(certificate));
}

/** For a caller that has verified the certificate's self-signatures already. */
export function keyIndexOf(certificate: Certificate, signatures: SelfSignature[]): KeyIndex {
  const subkeys = new Map<string, boolean>();
  for (const { part, binding } of signatures) {
    if (!part.component || !binding || binding === "lacks-back-signature") continue;
    const subkey = fingerprintOf(part.component.body);
    subkeys.set(subkey, subkeys.get(subkey) || binding === "back-signed");
  }
  // gpg keeps one of two equal bindings, so one stripped of its back-signature is never served.
  const usable = signatures.filter(({ binding }) => binding !== "lacks-back-signature");
  return {
    fingerprint: certificate.fingerprint,
    parts: usable.map((signature, position) => ({
      id: sortableId(signature),
      position,
      packets: writePart(signature.part),
    })),
    subkeys: [...subkeys].map(([subkey, backSigned]) => ({ subkey, backSigned })),
    revocations: revocationsAmong(signatures, certificate),
  };
}

/** The key with nothing but these signatures' revocations, or null if there are none. */
export function revocationsAmong(signatures: SelfSignature[], key: Certificate): Uint8Array | null {
  const parts = signatures
    .filter(({ isRevocation, part }) => isRevocation && part.signature.length <= MAX_FILE_BYTES)
    .map(({ part }) => part);
  return parts.length > 0 ? assembleKey(key, parts) : null;
}

function sortableId({ id, createdAt, binding }: SelfSignature): string {
  const age = (2 ** 32 - 1 - createdAt.getTime() / 1000).toString(16).padStart(8, "0");
  return age + toHex(sha256(toBytes(`${id} ${binding}`)).subarray(0, 16));
}
