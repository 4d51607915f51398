import { create, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { expect, test } from "vitest";
import { BatchGetResponseSchema, DensysError } from "../../src/client/index.js";
import { toBatchGetResponse } from "../../src/server/rpc/methods/encoding.js";
import { hex } from "../support/files.js";

const bytes = (minLength, maxLength = minLength) =>
  fc.uint8Array({ minLength, maxLength, size: "max" });
const revision = fc.integer({ min: 1, max: Number.MAX_SAFE_INTEGER });
const found = fc.record({
  content: fc.oneof(bytes(2, 200), bytes(4096)),
  proof: fc.option(
    fc.record({ operation: fc.constantFrom("put", "rotate"), revision, signature: bytes(64) }),
  ),
  registrationId: bytes(16),
  revision,
  key: bytes(32, 64),
  pkiRevocation: fc.option(bytes(80, 400)),
  recoveryKey: fc.option(bytes(32)),
  recoveryCounter: fc.oneof(fc.constant(0), revision),
  scheme: fc.constantFrom("ed25519", "eddsa-blake2b"),
});
const refusal = fc.string().map((message) => new DensysError("name_not_found", message));

test("the fast path writes the same bytes as protobuf-es", () => {
  fc.assert(
    fc.property(fc.array(fc.oneof(found, refusal), { maxLength: 5 }), (results) => {
      const [fast, plain] = ["application/grpc", "application/json"].map((type) =>
        toBatchGetResponse(results, type),
      );
      expect([fast.results.length, plain.results.length]).toEqual([0, results.length]);
      const encode = (response) =>
        hex(toBinary(BatchGetResponseSchema, create(BatchGetResponseSchema, response)));
      expect(encode(fast)).toBe(encode(plain));
    }),
  );
});
