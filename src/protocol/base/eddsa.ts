// Built on noble's `Point` because its own sign and verify take their hash from a global, and
// accept signatures that libsodium refuses.

import { bytesToNumberLE, numberToBytesLE } from "@noble/curves/utils.js";
import { Point } from "@noble/ed25519";
import { blake2b } from "@noble/hashes/blake2.js";
import { sha512 } from "@noble/hashes/sha2.js";
import { concatBytes, equalBytes } from "./bytes.js";
import { DensysError } from "./errors.js";
import { KEY_BYTES, SIGNATURE_BYTES } from "./limits.js";

export const SCHEMES = ["ed25519", "eddsa-blake2b"] as const;
export type Scheme = (typeof SCHEMES)[number];

export interface PublicKey {
  scheme: Scheme;
  key: Uint8Array;
}

const HASHES: Record<Scheme, (data: Uint8Array) => Uint8Array> = {
  ed25519: sha512,
  "eddsa-blake2b": blake2b,
};
const ORDER = Point.CURVE().n;
export const IDENTITY: Uint8Array = Point.ZERO.toBytes();

/** Native arithmetic for verifying, which a server has and a browser lacks. */
export interface NativeEddsa {
  hash(scheme: Scheme, data: Uint8Array): Uint8Array;
  /**
   * response × base − challenge × key, encoded. It may decline with undefined, and must do so
   * unless the key is a canonical point of prime order.
   */
  commitmentOf(key: Uint8Array, challenge: bigint, response: bigint): Uint8Array | undefined;
}

export function samePublicKey(a: PublicKey, b: PublicKey): boolean {
  return a.scheme === b.scheme && equalBytes(a.key, b.key);
}

/** The clamped scalar, which doubles as an X25519 secret, and the prefix that seeds nonces. */
export function expandSeed(
  scheme: Scheme,
  seed: Uint8Array,
): { scalar: Uint8Array; prefix: Uint8Array } {
  const digest = HASHES[scheme](seed);
  const clamped = (bytesToNumberLE(digest.subarray(0, 32)) & (2n ** 254n - 8n)) | (2n ** 254n);
  return { scalar: numberToBytesLE(clamped, 32), prefix: digest.subarray(32) };
}

export function publicKeyOf(scheme: Scheme, seed: Uint8Array): Uint8Array {
  return Point.BASE.multiply(bytesToNumberLE(expandSeed(scheme, seed).scalar) % ORDER).toBytes();
}

export function createSignature(scheme: Scheme, seed: Uint8Array, message: Uint8Array): Uint8Array {
  const { scalar, prefix } = expandSeed(scheme, seed);
  const nonce = hashToScalar(scheme, prefix, message);
  const commitment = Point.BASE.multiply(nonce).toBytes();
  const challenge = hashToScalar(scheme, commitment, publicKeyOf(scheme, seed), message);
  const response = (nonce + challenge * bytesToNumberLE(scalar)) % ORDER;
  return concatBytes(commitment, numberToBytesLE(response, 32));
}

/** libsodium's rules: canonical encodings, no points of small order, no cofactor. */
export function verifySignature(
  { scheme, key }: PublicKey,
  message: Uint8Array,
  signature: Uint8Array,
  native?: NativeEddsa,
): boolean {
  if (signature.length !== SIGNATURE_BYTES) return false;
  const commitment = signature.subarray(0, 32);
  const response = bytesToNumberLE(signature.subarray(32));
  if (response >= ORDER) return false;
  const hashed = concatBytes(commitment, key, message);
  const challenge = toScalar(native?.hash(scheme, hashed) ?? HASHES[scheme](hashed));
  const expected = native?.commitmentOf(key, challenge, response);
  // That point is canonical and in the main subgroup, where only the identity has small order.
  if (expected) return equalBytes(commitment, expected) && !equalBytes(expected, IDENTITY);
  const [keyPoint, commitmentPoint] = [decodePoint(key), decodePoint(commitment)];
  if (!keyPoint || !commitmentPoint) return false;
  return Point.BASE.multiplyUnsafe(response).equals(
    commitmentPoint.add(keyPoint.multiplyUnsafe(challenge)),
  );
}

export function isOwnerKey(key: Uint8Array): boolean {
  return decodePoint(key)?.isTorsionFree() ?? false;
}

export function checkOwnerKey(key: Uint8Array): void {
  if (isOwnerKey(key)) return;
  const fault =
    key.length === KEY_BYTES ? "is not a curve point of prime order" : `is ${key.length} bytes`;
  throw new DensysError(
    "invalid_key",
    `the key ${fault}; use the ${KEY_BYTES}-byte public half of an Ed25519 signing key`,
  );
}

function decodePoint(bytes: Uint8Array): Point | undefined {
  try {
    const point = Point.fromBytes(bytes);
    return point.isSmallOrder() ? undefined : point;
  } catch {
    return undefined;
  }
}

function hashToScalar(scheme: Scheme, ...parts: Uint8Array[]): bigint {
  return toScalar(HASHES[scheme](concatBytes(...parts)));
}

function toScalar(digest: Uint8Array): bigint {
  return bytesToNumberLE(digest) % ORDER;
}
