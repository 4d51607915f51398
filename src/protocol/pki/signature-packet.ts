import { numberToBytesBE } from "@noble/curves/utils.js";
import { sha1 } from "@noble/hashes/legacy.js";
import { sha224, sha256, sha384, sha512 } from "@noble/hashes/sha2.js";
import { sha3_256, sha3_512 } from "@noble/hashes/sha3.js";
import { concatBytes, equalBytes, toHex } from "../bytes.js";
import { verifySignature } from "../eddsa.js";
import { SIGNATURE_BYTES } from "../limits.js";
import { type Certificate, hashedFormOfKey, keyIdOf } from "./certificate.js";
import { type Packet, readNumber, Tag } from "./packets.js";
import { Field, readSignature, type Subpacket } from "./signature-fields.js";

// The little that a client has to know of signatures (RFC 9580, section 5.2). OpenPGP.js, which
// the server uses, is larger than the rest of the library and the pages together.

export { KEY_REVOCATION } from "./signature-fields.js";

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
  if (tag !== Tag.signature) return undefined;
  const { version, type, hashed, unhashed, head, tail } = readSignature(body);
  if ((version !== 4 && version !== 6) || tail.length === 0) return undefined;
  return { version, type, issuers: issuersIn([...hashed, ...unhashed]), hashed: head, rest: tail };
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

function issuersIn(subpackets: Subpacket[]): string[] {
  return subpackets.flatMap(({ type, data }) => {
    if (type !== Field.issuerKeyId && type !== Field.issuerFingerprint) return [];
    // A fingerprint follows its key's version.
    return keyIdOf(toHex(data.subarray(type === Field.issuerKeyId ? 0 : 1)).toUpperCase());
  });
}
