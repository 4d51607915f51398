import { create, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { expect, test } from "vitest";
import { BatchProveResponseSchema } from "../../gen/densys/v1/log_pb.js";
import { DensysError } from "../../src/protocol/base/errors.js";
import { EMPTY_MAP } from "../../src/protocol/log/map.js";
import { toBatchProveResponse } from "../../src/server/rpc/methods/encoding.js";
import { hex } from "../support/files.js";

const bytes = (minLength, maxLength = minLength) =>
  fc.uint8Array({ minLength, maxLength, size: "max" });
const hash = fc.nat(255).map((byte) => new Uint8Array(32).fill(byte));
const hashes = (maxLength) =>
  fc.array(fc.oneof(hash, fc.constant(EMPTY_MAP)), { maxLength, size: "max" });
const epoch = fc.record({
  checkpoint: fc.string({ unit: "binary", minLength: 1, maxLength: 400, size: "max" }),
  entry: bytes(73),
  inclusion: hashes(53),
  consistency: hashes(106),
});
const version = fc.integer({ min: 1, max: Number.MAX_SAFE_INTEGER });
const proof = fc.record({
  vrfProof: bytes(80),
  siblings: hashes(256),
  leaf: fc.option(fc.record({ label: hash, version, head: hash }), { nil: undefined }),
  record: fc.oneof(bytes(0), bytes(1, 600)),
  previousHead: fc.oneof(bytes(0), hash),
});
const refusal = fc.string().map((message) => new DensysError("invalid_name", message));

test("the fast path writes the same proofs as protobuf-es", () => {
  fc.assert(
    fc.property(epoch, fc.array(fc.oneof(proof, refusal), { maxLength: 3 }), (at, results) => {
      const [fast, plain] = ["application/proto", "application/json"].map((type) =>
        toBatchProveResponse(at, results, type),
      );
      expect([fast.epoch, plain.epoch]).toEqual([undefined, at]);
      const encode = (response) =>
        hex(toBinary(BatchProveResponseSchema, create(BatchProveResponseSchema, response)));
      expect(encode(fast)).toBe(encode(plain));
    }),
    { numRuns: 60 },
  );
});
