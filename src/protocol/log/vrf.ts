// The log files a name under a label, which is the start of the name's VRF output
// (ECVRF-EDWARDS25519-SHA512-TAI, RFC 9381). Only the holder of the VRF's secret can compute a
// label, so the log lists no names. Its proof lets anyone check that a name has no other label.

import { ed25519 } from "@noble/curves/ed25519.js";
import { bytesToNumberLE, numberToBytesLE } from "@noble/curves/utils.js";
import { sha512 } from "@noble/hashes/sha2.js";
import { concatBytes, equalBytes } from "../base/bytes.js";
import { expandSeed, IDENTITY } from "../base/eddsa.js";

const VRF_PROOF_BYTES = 80;

const { Point } = ed25519;
type Point = typeof Point.BASE;
const ORDER = Point.CURVE().n;
const SUITE = 3;
const STEPS = { toCurve: 1, challenge: 2, output: 3 } as const;

/** What proving takes, on encoded points. A server brings a faster one than the default. */
export interface Curve {
  /** Eight times the point, or undefined if the bytes are no point. */
  clearCofactor(point: Uint8Array): Uint8Array | undefined;
  /** In constant time. Without a point, the base point. */
  multiply(scalar: bigint, point?: Uint8Array): Uint8Array;
}

const NOBLE: Curve = {
  clearCofactor: (point) => decodePoint(point)?.clearCofactor().toBytes(),
  multiply: (scalar, point) =>
    (point ? Point.fromBytes(point) : Point.BASE).multiply(scalar).toBytes(),
};

export class VrfProver {
  readonly publicKey: Uint8Array;
  readonly #scalar: bigint;
  readonly #prefix: Uint8Array;
  readonly #curve: Curve;

  constructor(seed: Uint8Array, curve: Curve = NOBLE) {
    const { scalar, prefix } = expandSeed("ed25519", seed);
    this.#scalar = bytesToNumberLE(scalar) % ORDER;
    this.#prefix = prefix;
    this.#curve = curve;
    this.publicKey = curve.multiply(this.#scalar);
  }

  /** The 64-byte output alone, for under half the work of a proof. */
  output(input: Uint8Array): Uint8Array {
    const point = toCurve(this.publicKey, input, this.#curve);
    return outputOf(this.#curve.multiply(this.#scalar, point), this.#curve);
  }

  prove(input: Uint8Array): { proof: Uint8Array; output: Uint8Array } {
    const curve = this.#curve;
    const point = toCurve(this.publicKey, input, curve);
    const gamma = curve.multiply(this.#scalar, point);
    const nonce = bytesToNumberLE(sha512(concatBytes(this.#prefix, point))) % ORDER;
    const commitments = [curve.multiply(nonce), curve.multiply(nonce, point)];
    const challenge = challengeOf(this.publicKey, point, gamma, ...commitments);
    const response = (nonce + bytesToNumberLE(challenge) * this.#scalar) % ORDER;
    const proof = concatBytes(gamma, challenge, numberToBytesLE(response, 32));
    return { proof, output: outputOf(gamma, curve) };
  }
}

/** The 64-byte output, or undefined if the proof is false. */
export function verifyVrf(
  publicKey: Uint8Array,
  input: Uint8Array,
  proof: Uint8Array,
): Uint8Array | undefined {
  if (proof.length !== VRF_PROOF_BYTES) return undefined;
  const [gamma, challenge] = [proof.subarray(0, 32), proof.subarray(32, 48)];
  const [keyPoint, gammaPoint] = [decodePoint(publicKey), decodePoint(gamma)];
  const response = bytesToNumberLE(proof.subarray(48));
  // Under a key of small order, a name would have many outputs.
  if (!keyPoint || keyPoint.isSmallOrder() || !gammaPoint || response >= ORDER) return undefined;
  const point = toCurve(publicKey, input, NOBLE);
  const commitment = (base: Point, product: Point): Uint8Array =>
    base
      .multiplyUnsafe(response)
      .subtract(product.multiplyUnsafe(bytesToNumberLE(challenge)))
      .toBytes();
  const commitments = [
    commitment(Point.BASE, keyPoint),
    commitment(Point.fromBytes(point), gammaPoint),
  ];
  const isTrue = equalBytes(challenge, challengeOf(publicKey, point, gamma, ...commitments));
  return isTrue ? outputOf(gamma, NOBLE) : undefined;
}

/** Hashes with a counter until the result is a point, as about every second one is. */
function toCurve(publicKey: Uint8Array, input: Uint8Array, curve: Curve): Uint8Array {
  for (let counter = 0; ; counter++) {
    const candidate = hashFor("toCurve", publicKey, input, Uint8Array.of(counter)).subarray(0, 32);
    const point = curve.clearCofactor(candidate);
    if (point && !equalBytes(point, IDENTITY)) return point;
  }
}

function challengeOf(...points: Uint8Array[]): Uint8Array {
  return hashFor("challenge", ...points).subarray(0, 16);
}

function outputOf(gamma: Uint8Array, curve: Curve): Uint8Array {
  return hashFor("output", curve.clearCofactor(gamma) as Uint8Array);
}

function hashFor(step: keyof typeof STEPS, ...parts: Uint8Array[]): Uint8Array {
  return sha512(concatBytes(Uint8Array.of(SUITE, STEPS[step]), ...parts, Uint8Array.of(0)));
}

function decodePoint(bytes: Uint8Array): Point | undefined {
  try {
    return Point.fromBytes(bytes);
  } catch {
    return undefined;
  }
}
