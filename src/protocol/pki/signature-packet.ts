import { numberToBytesBE } from "@noble/curves/utils.js";
import { sha1 } from "@noble/hashes/legacy.js";
import { sha224, sha256, sha384, sha512 } from "@noble/hashes/sha2.js";
import { sha3_256, sha3_512 } from "@noble/hashes/sha3.js";
import { concatBytes, equalBytes, toHex } from "../bytes.js";
import { verifySignature } from "../eddsa.js";
import { SIGNATURE_BYTES } from "../limits.js";
import { type Certificate, hashedFormOfKey, keyIdOf } from "./certificate.js";
import { type Packet, readNumber, Tag } from "./packets.js";

// The little that a client has to know of signatures (RFC 9580, section 5.2). OpenPGP.js, which
// the server uses, is larger than the rest of the library and the pages together.

export const KEY_REVOCATION = 0x20;

export interface SignatureFields {
  version: number;
  type: number;
  /** The key ids that it gives for its maker. Anyone can write them. */
  issuers: string[];
  /** From the version to the last hashed subpacket. */
  hashed: Uint8Array;
  /** From the digest's first two bytes to the end. */
  rest: Uint8Array;
}

const Subpacket = { issuerKeyId: 16, issuerFingerprint: 33 } as const;
const LEGACY_EDDSA = 22;
const HASHES: Partial<Record<number, (data: Uint8Array) => Uint8Array>> = {
  2: sha1,
  8: sha256,
  9: sha384,
  10: sha512,
  11: sha224,
  12: sha3_256,
  14: sha3_512,
};

/** Nothing unless the packet is a signature of version 4 or 6. */
export function signatureFieldsOf({ tag, body }: Packet): SignatureFields | undefined {
  const [version, type = 0] = body;
  if (tag !== Tag.signature || (version !== 4 && version !== 6)) return undefined;
  const size = version === 6 ? 4 : 2;
  const hashedEnd = 4 + size + readNumber(body, 4, size);
  const unhashedEnd = hashedEnd + size + readNumber(body, hashedEnd, size);
  if (unhashedEnd > body.length) return undefined;
  const areas = [body.subarray(4 + size, hashedEnd), body.subarray(hashedEnd + size, unhashedEnd)];
  return {
    version,
    type,
    issuers: areas.flatMap(issuersIn),
    hashed: body.subarray(0, hashedEnd),
    rest: body.subarray(unhashedEnd),
  };
}

/** Whether the primary key made this signature over itself alone, as it does a revocation. */
export function isSignedOverKey(
  { version, hashed, rest }: SignatureFields,
  { primary, ownerKey, version: keyVersion }: Certificate,
): boolean {
  const [, , algorithm, hashAlgorithm = 0] = hashed;
  const hash = HASHES[hashAlgorithm];
  if (!hash || version !== keyVersion || algorithm !== primary.body[5]) return false;
  const saltEnd = version === 6 ? 3 + readNumber(rest, 2, 1) : 2;
  const digest = hash(
    concatBytes(
      rest.subarray(3, saltEnd),
      hashedFormOfKey(primary.body, version),
      hashed,
      Uint8Array.of(version, 0xff),
      numberToBytesBE(hashed.length, 4),
    ),
  );
  const material = rest.subarray(saltEnd);
  const signature = algorithm === LEGACY_EDDSA ? fromIntegers(material) : material;
  return (
    equalBytes(digest.subarray(0, 2), rest.subarray(0, 2)) &&
    verifySignature({ scheme: "ed25519", key: ownerKey }, digest, signature)
  );
}

/** The legacy form writes each half as an integer, without its leading zeros. */
function fromIntegers(material: Uint8Array): Uint8Array {
  const signature = new Uint8Array(SIGNATURE_BYTES);
  const half = SIGNATURE_BYTES / 2;
  let offset = 0;
  for (const end of [half, SIGNATURE_BYTES]) {
    const length = Math.ceil(readNumber(material, offset, 2) / 8);
    if (length > half) return new Uint8Array();
    signature.set(material.subarray(offset + 2, offset + 2 + length), end - length);
    offset += 2 + length;
  }
  return signature;
}

function issuersIn(area: Uint8Array): string[] {
  const issuers: string[] = [];
  for (let offset = 0; offset < area.length; ) {
    const [start, length] = subpacketAt(area, offset);
    offset = start + length;
    const type = readNumber(area, start, 1) & 0x7f;
    if (type !== Subpacket.issuerKeyId && type !== Subpacket.issuerFingerprint) continue;
    // A fingerprint follows its key's version.
    const id = area.subarray(start + (type === Subpacket.issuerKeyId ? 1 : 2), offset);
    issuers.push(keyIdOf(toHex(id).toUpperCase()));
  }
  return issuers;
}

function subpacketAt(area: Uint8Array, offset: number): [start: number, length: number] {
  const first = readNumber(area, offset, 1);
  if (first < 192) return [offset + 1, first];
  if (first < 255) return [offset + 2, readNumber(area, offset, 2) - (192 << 8) + 192];
  return [offset + 5, readNumber(area, offset + 1, 4)];
}
