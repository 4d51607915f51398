// Verifying for clients. OpenPGP.js, which the server uses, is larger than the rest of the library
// and the pages together.

import { numberToBytesBE } from "@noble/curves/utils.js";
import { sha1 } from "@noble/hashes/legacy.js";
import { sha224, sha256, sha384, sha512 } from "@noble/hashes/sha2.js";
import { sha3_256, sha3_512 } from "@noble/hashes/sha3.js";
import { concatBytes, equalBytes } from "../base/bytes.js";
import { verifySignature } from "../base/eddsa.js";
import { SIGNATURE_BYTES } from "../base/limits.js";
import { type Certificate, hashedFormOfKey } from "./format/certificate.js";
import { readNumber, Tag } from "./format/packets.js";
import type { Content, Part } from "./format/parts.js";
import { readSignature } from "./format/signature-fields.js";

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

/** Whether the primary key made this signature over itself and the part's component, if any. */
export function isSignedByKey(
  { component, signature: body }: Part,
  { primary, ownerKey, version: keyVersion }: Certificate,
): boolean {
  const { version, algorithm, hashAlgorithm, head, tail } = readSignature(body);
  const hash = HASHES[hashAlgorithm];
  if (!hash || version !== keyVersion || algorithm !== primary.body[5]) return false;
  const saltEnd = version === 6 ? 3 + readNumber(tail, 2, 1) : 2;
  const digest = hash(
    concatBytes(
      tail.subarray(3, saltEnd),
      hashedFormOfKey(primary.body, version),
      ...(component ? [hashedFormOf(component, version)] : []),
      head,
      Uint8Array.of(version, 0xff),
      numberToBytesBE(head.length, 4),
    ),
  );
  const material = tail.subarray(saltEnd);
  const signature = algorithm === LEGACY_EDDSA ? fromIntegers(material) : material;
  return (
    equalBytes(digest.subarray(0, 2), tail.subarray(0, 2)) &&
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

function hashedFormOf({ tag, body }: Content, version: number): Uint8Array {
  if (tag === Tag.subkey) return hashedFormOfKey(body, version);
  const prefix = tag === Tag.userId ? 0xb4 : 0xd1;
  return concatBytes(Uint8Array.of(prefix), numberToBytesBE(body.length, 4), body);
}
