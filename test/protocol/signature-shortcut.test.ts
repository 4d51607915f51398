import { createHash } from "node:crypto";
import { ED25519_TORSION_SUBGROUP, ed25519 } from "@noble/curves/ed25519.js";
import { bytesToNumberLE, numberToBytesLE } from "@noble/curves/utils.js";
import { describe, expect, test } from "vitest";
import { SODIUM_EDDSA } from "../../src/phonebook/crypto/sodium.js";
import { verifySignature } from "../../src/protocol/base/eddsa.js";
import { jsonFixture, unhex } from "../support/files.js";

const { Point } = ed25519;
const { n: ORDER, p: PRIME } = Point.CURVE();
const TORSION = ED25519_TORSION_SUBGROUP.map((hex) => Point.fromHex(hex));
const bytesOf = (number) => numberToBytesLE(number, 32);
/** Every y past the prime with either sign, and the two points whose x is a negative zero. */
const NON_CANONICAL = [
  ...Array.from({ length: 19 }, (_, y) => PRIME + BigInt(y)).flatMap((y) => [y, y + 2n ** 255n]),
  1n + 2n ** 255n,
  PRIME - 1n + 2n ** 255n,
].map(bytesOf);

describe.each([
  ["eddsa-blake2b", "blake2b512"],
  ["ed25519", "sha512"],
])("libsodium's shortcut gives JavaScript's verdicts in %s", (scheme, hashName) => {
  const scalarOf = (...parts) =>
    bytesToNumberLE(createHash(hashName).update(Buffer.concat(parts)).digest()) % ORDER;
  const seeded = (seed) => scalarOf(Buffer.from(seed));
  const times = (scalar) => Point.BASE.multiplyUnsafe(scalar);

  /** Signs as usual, but with any bytes in place of the key and the commitment. */
  function signed(
    seed,
    { secret = seeded(`a${seed}`), nonce = seeded(`r${seed}`), ...forced } = {},
  ) {
    const key = forced.key?.(times(secret)) ?? times(secret).toBytes();
    const commitment = forced.commitment?.(times(nonce)) ?? times(nonce).toBytes();
    const message = Buffer.from(`message ${seed}`);
    const response = (nonce + scalarOf(commitment, key, message) * secret) % ORDER;
    const written = bytesOf(forced.response?.(response) ?? response);
    return { key, message, signature: Buffer.concat([commitment, written]) };
  }

  function countValid(cases) {
    const verdicts = (shortcut) =>
      cases.map(({ key, message, signature }) =>
        verifySignature({ scheme, key }, message, signature, shortcut),
      );
    const plain = verdicts();
    expect(verdicts(SODIUM_EDDSA)).toEqual(plain);
    return plain.filter(Boolean).length;
  }

  test("on valid signatures, and on each with one bit changed", () => {
    const cases = Array.from({ length: 20 }, (_, seed) => signed(seed));
    expect(countValid(cases)).toBe(20);
    const changed = cases.flatMap((one, seed) =>
      Object.keys(one).map((field) => {
        const bytes = Buffer.from(one[field]);
        const bit = Number(seeded(`${field}${seed}`) % BigInt(8 * bytes.length));
        bytes[bit >> 3] ^= 1 << (bit & 7);
        return { ...one, [field]: bytes };
      }),
    );
    expect(countValid(changed)).toBe(0);
  });

  test("on the fixtures", () => {
    const rows = [...jsonFixture("ed25519-edge.json"), ...jsonFixture("monocypher-eddsa.json")];
    const cases = rows.map((row) => ({
      key: unhex(row.publicKey),
      message: unhex(row.message),
      signature: unhex(row.signature),
    }));
    expect(countValid(cases)).toBeGreaterThan(0);
  });

  test("on keys and commitments of mixed order, which pass when their small parts cancel", () => {
    const plus = (small) => (point) => point.add(small).toBytes();
    const cases = TORSION.flatMap((inKey, row) =>
      TORSION.map((inCommitment, column) =>
        signed(`${row} ${column}`, { key: plus(inKey), commitment: plus(inCommitment) }),
      ),
    );
    expect(countValid(cases)).toBeGreaterThan(1);
  });

  test("on points of small order and non-canonical ones, with a secret or nonce of zero", () => {
    const odd = [...TORSION.map((point) => point.toBytes()), ...NON_CANONICAL];
    const cases = odd.flatMap((bytes, seed) => [
      signed(seed, { secret: 0n, key: () => bytes }),
      signed(seed, { nonce: 0n, commitment: () => bytes }),
      signed(seed, { secret: 0n, nonce: 0n, key: () => bytes, commitment: () => bytes }),
    ]);
    expect(countValid(cases)).toBe(0);
  });

  test("on responses that are zero or not reduced", () => {
    const responses = [() => 0n, () => ORDER, (s) => s + ORDER, (s) => s + 2n ** 255n];
    expect(countValid(responses.map((response, seed) => signed(seed, { response })))).toBe(0);
  });
});

test("no signature can send an owner key the slow way", () => {
  const key = Point.BASE.multiply(5n);
  for (const response of [0n, 1n, 15n, ORDER - 1n]) {
    const expected = Point.BASE.multiplyUnsafe(response).subtract(key.multiply(3n));
    expect(SODIUM_EDDSA.commitmentOf(key.toBytes(), 3n, response)).toEqual(
      Buffer.from(expected.toBytes()),
    );
  }
});
