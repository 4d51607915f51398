import { afterAll, describe, expect, test } from "vitest";
import { Verifier } from "../../src/phonebook/crypto/verifier.js";
import { Gate } from "../../src/phonebook/limits/gate.js";
import {
  createSignature,
  isOwnerKey,
  publicKeyOf,
  verifySignature,
} from "../../src/protocol/base/eddsa.js";
import { hex, jsonFixture, unhex } from "../support/files.js";

const server = new Verifier(new Gate(false));
afterAll(() => server.close());

describe.each([
  ["clients", verifySignature],
  ["the server", (...input) => server.verify("::1", ...input)],
])("verifying in %s", (_where, verify) => {
  const check = async (scheme, { publicKey, message, signature }) =>
    verify({ scheme, key: unhex(publicKey) }, unhex(message), unhex(signature));

  test.each(jsonFixture("ed25519-edge.json"))(
    "agrees with libsodium on case %#, $cls",
    async (row) => {
      expect(await check("ed25519", row)).toBe(row.libsodium);
    },
  );

  test.each(jsonFixture("monocypher-eddsa.json"))(
    "takes Monocypher's case %# as BLAKE2b only",
    async (row) => {
      expect([await check("eddsa-blake2b", row), await check("ed25519", row)]).toEqual([
        true,
        false,
      ]);
    },
  );

  test.each(jsonFixture("lifted-signatures.json"))(
    "finds a valid signature inside $from",
    async ({ publicKey, body }) => {
      expect(
        await check("ed25519", {
          publicKey,
          signature: body.slice(0, 128),
          message: body.slice(128),
        }),
      ).toBe(true);
    },
  );
});

test.each(jsonFixture("monocypher-eddsa.json"))(
  "signs case %# exactly as Monocypher does",
  (row) => {
    expect(hex(publicKeyOf("eddsa-blake2b", unhex(row.seed)))).toBe(row.publicKey);
    expect(hex(createSignature("eddsa-blake2b", unhex(row.seed), unhex(row.message)))).toBe(
      row.signature,
    );
  },
);

test("an owner key is a canonical point of prime order", () => {
  const rows = jsonFixture("ed25519-edge.json");
  expect(isOwnerKey(unhex(rows[0].publicKey))).toBe(true);
  const weak = rows.filter(({ cls }) => /(order|canonical) A/.test(cls));
  expect(weak.map(({ publicKey }) => isOwnerKey(unhex(publicKey)))).toEqual(Array(21).fill(false));
  expect(isOwnerKey(Buffer.from("densys.v1 signed change request\n"))).toBe(false);
});
