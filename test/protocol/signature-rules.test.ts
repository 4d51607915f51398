// Crafted signatures for each rule in docs/protocol.md. Each satisfies the equation with the
// cofactor, so a lax verifier would accept it.
import { createHash } from "node:crypto";
import { ED25519_TORSION_SUBGROUP, ed25519 } from "@noble/curves/ed25519.js";
import { bytesToNumberLE, numberToBytesLE } from "@noble/curves/utils.js";
import { describe, expect, test } from "vitest";
import { SODIUM_EDDSA } from "../../src/phonebook/crypto/sodium.js";
import { verifySignature } from "../../src/protocol/base/eddsa.js";

const { Point } = ed25519;
const { n: ORDER, p: PRIME } = Point.CURVE();
const SMALL = ED25519_TORSION_SUBGROUP.map((hex) => Point.fromHex(hex));
const LONG_IDENTITY = numberToBytesLE(PRIME + 1n, 32);
const times = (scalar) => Point.BASE.multiplyUnsafe(scalar % ORDER);
const message = Buffer.from("a message");

const CRAFTED = {
  "S is not below L": [{ excess: ORDER }],
  "A is not canonical": [{ secret: 0n, key: LONG_IDENTITY }],
  "R is not canonical": [{ nonce: 0n, commitment: LONG_IDENTITY }],
  "A has small order": SMALL.map((point) => ({ secret: 0n, key: point.toBytes() })),
  "R has small order": SMALL.map((point) => ({ nonce: 0n, commitment: point.toBytes() })),
  "R has mixed order": SMALL.filter((point) => !point.is0()).map((point) => ({
    nonce: 7n,
    commitment: times(7n).add(point).toBytes(),
  })),
};

describe.each([
  ["eddsa-blake2b", "blake2b512"],
  ["ed25519", "sha512"],
])("%s", (scheme, hashName) => {
  function verdicts({ secret = 5n, nonce = 7n, excess = 0n, ...forced }) {
    const { key = times(secret).toBytes(), commitment = times(nonce).toBytes() } = forced;
    const digest = createHash(hashName).update(commitment).update(key).update(message).digest();
    const challenge = bytesToNumberLE(digest) % ORDER;
    const response = ((nonce + challenge * secret) % ORDER) + excess;
    const [A, R] = [key, commitment].map((bytes) => Point.fromBytes(bytes, true));
    const gap = times(response).subtract(R).subtract(A.multiplyUnsafe(challenge));
    expect(gap.clearCofactor().is0()).toBe(true);
    const signature = Buffer.concat([commitment, numberToBytesLE(response, 32)]);
    return [undefined, SODIUM_EDDSA].map((native) =>
      verifySignature({ scheme, key }, message, signature, native),
    );
  }

  test("takes the signature that the others are crafted from", () => {
    expect(verdicts({})).toEqual([true, true]);
  });

  test.each(Object.keys(CRAFTED))("refuses a signature where %s", (rule) => {
    for (const crafted of CRAFTED[rule]) expect(verdicts(crafted)).toEqual([false, false]);
  });
});
