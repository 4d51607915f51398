// The fields of a signature packet (RFC 9580, section 5.2.3). Only the hashed area is signed:
// anyone can change the unhashed one, and the way that the signature's numbers are written.

import { concatBytes, equalBytes, fromHex, toHex } from "../../base/bytes.js";
import { lengthBytes, readNumber } from "./packets.js";

export const Field = {
  createdAt: 2,
  lifetime: 3,
  keyLifetime: 9,
  issuerKeyId: 16,
  keyFlags: 27,
  revocationReason: 29,
  backSignature: 32,
  issuerFingerprint: 33,
} as const;

export const KEY_REVOCATION = 0x20;
export const REVOCATION_TYPES = [KEY_REVOCATION, 0x28, 0x30];

interface Subpacket {
  type: number;
  isCritical: boolean;
  data: Uint8Array;
}

export interface SignatureFields {
  version: number;
  type: number;
  algorithm: number;
  hashAlgorithm: number;
  /** In seconds. */
  createdAt: number;
  hashed: Subpacket[];
  unhashed: Subpacket[];
  /** The bytes before the unhashed area, and those after it. */
  head: Uint8Array;
  tail: Uint8Array;
}

/** Reads any bytes without complaint; only verifying tells whether they are a signature. */
export function readSignature(body: Uint8Array): SignatureFields {
  const [version = 0, type = 0, algorithm = 0, hashAlgorithm = 0] = body;
  const size = version === 6 ? 4 : 2;
  const headEnd = 4 + size + readNumber(body, 4, size);
  const tailStart = headEnd + size + readNumber(body, headEnd, size);
  const hashed = readSubpackets(body.subarray(4 + size, headEnd));
  const created = fieldOf(hashed, Field.createdAt);
  return {
    version,
    type,
    algorithm,
    hashAlgorithm,
    createdAt: created ? readNumber(created, 0, 4) : 0,
    hashed,
    unhashed: readSubpackets(body.subarray(headEnd + size, tailStart)),
    head: body.subarray(0, headEnd),
    tail: body.subarray(tailStart),
  };
}

export function fieldOf(subpackets: Subpacket[], type: number): Uint8Array | undefined {
  return subpackets.findLast((subpacket) => subpacket.type === type)?.data;
}

/** The long key id of the key that the signature claims to be from, the signed claim first. */
export function issuerOf({ hashed, unhashed }: SignatureFields): string | undefined {
  for (const area of [hashed, unhashed]) {
    const named = fieldOf(area, Field.issuerFingerprint);
    const id = named
      ? named.subarray(...(named[0] === 4 ? [-8] : [1, 9]))
      : fieldOf(area, Field.issuerKeyId);
    if (id) return toHex(id).toUpperCase();
  }
  return undefined;
}

/** The packet's body with nothing in it that a stranger could have chosen. */
export function canonicalSignature(
  fields: SignatureFields,
  issuer: { fingerprint: string },
  backSignature?: Uint8Array,
): Uint8Array {
  const { version, hashed, head } = fields;
  const fingerprint = fromHex(issuer.fingerprint);
  const [type, data] =
    version === 6
      ? [Field.issuerFingerprint, concatBytes(Uint8Array.of(6), fingerprint)]
      : [Field.issuerKeyId, fingerprint.subarray(-8)];
  const unhashed = concatBytes(
    ...(fieldOf(hashed, type) ? [] : [writeSubpacket(type, data)]),
    ...(backSignature ? [writeSubpacket(Field.backSignature, backSignature)] : []),
  );
  const length = [...(version === 6 ? [0, 0] : []), unhashed.length >> 8, unhashed.length & 0xff];
  return concatBytes(head, Uint8Array.from(length), unhashed, canonicalTail(fields));
}

/** Whether gpg reads the signature as it reads the canonical form. A revocation gets no leeway. */
export function isIntact(fields: SignatureFields, keyId: string): boolean {
  const { version, type, hashed, unhashed, tail } = fields;
  const ids = [...hashed, ...unhashed].filter((field) => field.type === Field.issuerKeyId);
  if (!ids.every(({ data }) => equalBytes(data, fromHex(keyId)))) return false;
  if (!REVOCATION_TYPES.includes(type)) {
    return unhashed.every((field) => !field.isCritical || field.type === Field.backSignature);
  }
  const issuers: number[] = [Field.issuerKeyId, Field.issuerFingerprint];
  return (
    (version === 6 || ids.length > 0) &&
    unhashed.every((field) => !field.isCritical && issuers.includes(field.type)) &&
    tail.length === canonicalTail(fields).length
  );
}

/** How many numbers make a signature: RSA, DSA, ECDSA and the older way of writing EdDSA. */
const NUMBERS: Record<number, number> = { 1: 1, 3: 1, 17: 2, 19: 2, 22: 2 };
/** Ed25519 and Ed448. */
const RAW_BYTES: Record<number, number> = { 27: 64, 28: 114 };

function canonicalTail({ version, algorithm, tail }: SignatureFields): Uint8Array {
  // Two bytes of the digest come first, and in version 6 a salt.
  let offset = version === 6 ? 3 + (tail[2] ?? 0) : 2;
  const pieces = [tail.subarray(0, offset + (RAW_BYTES[algorithm] ?? 0))];
  for (let count = 0; count < (NUMBERS[algorithm] ?? 0); count++) {
    const end = offset + 2 + Math.ceil(readNumber(tail, offset, 2) / 8);
    const padded = tail.subarray(offset + 2, end);
    const number = padded.subarray(Math.max(padded.findIndex(Boolean), 0));
    const bits = number.length * 8 - (Math.clz32(number[0] ?? 0) - 24);
    pieces.push(Uint8Array.of(bits >> 8, bits & 0xff), number);
    offset = end;
  }
  return concatBytes(...pieces);
}

function readSubpackets(area: Uint8Array): Subpacket[] {
  const subpackets: Subpacket[] = [];
  for (let offset = 0; offset < area.length; ) {
    const first = area[offset] ?? 0;
    const start = offset + (first < 192 ? 1 : first < 255 ? 2 : 5);
    const long =
      first < 255
        ? readNumber(area, offset, 2) - (192 << 8) + 192
        : readNumber(area, offset + 1, 4);
    offset = start + (first < 192 ? first : long);
    const type = area[start] ?? 0;
    const data = area.subarray(start + 1, offset);
    subpackets.push({ type: type & 0x7f, isCritical: type > 0x7f, data });
  }
  return subpackets;
}

function writeSubpacket(type: number, data: Uint8Array): Uint8Array {
  return concatBytes(Uint8Array.of(...lengthBytes(data.length + 1), type), data);
}
