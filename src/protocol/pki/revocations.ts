import { MAX_FILE_BYTES } from "../base/limits.js";
import { type Certificate, readCertificate } from "./format/certificate.js";
import { Tag } from "./format/packets.js";
import { assembleKey, type Part, partsOf, subjectOf, writePart } from "./format/parts.js";
import { Field, fieldOf, KEY_REVOCATION, readSignature } from "./format/signature-fields.js";

const MAX_KEY_REVOCATIONS = 4;
const MAX_KEPT_BYTES = 32_768;
/** SHA-256, SHA-384, SHA-512 and SHA-224. gpg 2.2 has no SHA-3. */
const COMMON_HASHES = [8, 9, 10, 11];
/** "Superseded" and "retired", which leave earlier signatures valid. */
const SOFT_REASONS = [1, 3];

/** What is kept of a key whether or not a name holds it. */
export interface KeptRevocations {
  /** The primary key, and its revocations with the components that they revoke. */
  packets: Uint8Array;
  /** The strongest revocation of the whole key, as one packet. */
  keyRevocation: Uint8Array | null;
}

/**
 * Both arguments are keys that hold nothing but verified revocations. A revocation gives way only
 * to one that says at least as much, and those of the whole key have room of their own.
 */
export function mergeRevocations(kept: Uint8Array | undefined, added: Uint8Array): KeptRevocations {
  const key = readCertificate(added);
  const all = [...(kept ? partsOf(readCertificate(kept).packets) : []), ...partsOf(key.packets)];
  const bySubject = new Map<string, Part[]>();
  for (const part of partsOf(readCertificate(assembleKey(key, all)).packets)) {
    bySubject.set(subjectOf(part), [...(bySubject.get(subjectOf(part)) ?? []), part]);
  }
  const strongest = (subject: string, count: number): Part[] =>
    (bySubject.get(subject) ?? [])
      .map((part) => ({ part, weakness: weaknessOf(part, key) }))
      .sort((a, b) => a.weakness - b.weakness)
      .slice(0, count)
      .map(({ part }) => part);

  const ofKey = strongest(subjectOf({ component: undefined }), MAX_KEY_REVOCATIONS);
  const isWhollyRevoked = ofKey.some((part) => isApplied(part, key));
  // A revoked key takes its user IDs with it, so their text need not be kept.
  const others = all.filter(
    ({ component }) => component && (!isWhollyRevoked || component.tag === Tag.subkey),
  );
  let room = MAX_KEPT_BYTES - MAX_KEY_REVOCATIONS * MAX_FILE_BYTES;
  const ofComponents = [...new Set(others.map(subjectOf))]
    .flatMap((subject) => strongest(subject, 1))
    .filter((part) => {
      const { length } = writePart(part);
      if (length > room) return false;
      room -= length;
      return true;
    });
  return {
    packets: assembleKey(key, [...ofKey, ...ofComponents]),
    keyRevocation: ofKey[0] ? writePart(ofKey[0]) : null,
  };
}

/** Whether a key has a revocation of itself that gpg would apply. Nothing is verified. */
export function isRevoked(file: Uint8Array): boolean {
  const key = readCertificate(file);
  return partsOf(key.packets).some(
    (part) => part.signature[1] === KEY_REVOCATION && isApplied(part, key),
  );
}

/** Whoever steals a key can sign revocations that gpg ignores, to crowd out the one that it applies. */
function isApplied({ signature }: Part, key: Certificate): boolean {
  const { version, hashAlgorithm, createdAt, hashed } = readSignature(signature);
  return (
    version === key.version &&
    COMMON_HASHES.includes(hashAlgorithm) &&
    createdAt * 1000 >= key.createdAt.getTime() &&
    !fieldOf(hashed, Field.lifetime)?.some(Boolean) &&
    hashed.every(({ type, isCritical }) => !isCritical || ALWAYS_UNDERSTOOD.includes(type))
  );
}

const ALWAYS_UNDERSTOOD: number[] = [
  Field.createdAt,
  Field.issuerKeyId,
  Field.issuerFingerprint,
  Field.revocationReason,
];

function weaknessOf(part: Part, key: Certificate): number {
  const { createdAt, hashed } = readSignature(part.signature);
  const ignored = isApplied(part, key) ? 0 : 2 ** 34;
  // A later self-signature brings a user ID back, so there the latest revocation says most.
  if (part.component && part.component.tag !== Tag.subkey) return ignored - createdAt;
  const isSoft = SOFT_REASONS.includes(fieldOf(hashed, Field.revocationReason)?.[0] ?? 0);
  return ignored + (isSoft ? 2 ** 32 : 0) + createdAt;
}
