// Encodes the binary responses of BatchGet and BatchProve by hand, because building and encoding
// them with protobuf-es was the largest cost of both. JSON responses still go through protobuf-es.
//
// The numbers below are field numbers from the .proto files, in descending order because the writer
// works backwards. batch-encoding.test.ts and proof-encoding.test.ts in test/server/ check that the
// bytes equal protobuf-es's.

import { create, type MessageInitShape, toBinary, type UnknownField } from "@bufbuild/protobuf";
import { WireType } from "@bufbuild/protobuf/wire";
import { RefusalSchema } from "../../../../gen/densys/v1/error_pb.js";
import { BatchProveResponseSchema } from "../../../../gen/densys/v1/log_pb.js";
import { BatchGetResponseSchema } from "../../../../gen/densys/v1/phonebook_pb.js";
import type { Proofs } from "../../../phonebook/log/prover.js";
import type { FoundFile } from "../../../phonebook/phonebook.js";
import type { Refusal } from "../../../protocol/base/errors.js";
import { HASH_BYTES } from "../../../protocol/log/fields.js";
import { type NameProof, toWireProof, toWireSibling } from "../../../protocol/log/proof.js";
import { ownerKeyOf } from "../../../protocol/records/files.js";
import { WIRE_PROOF_OPERATIONS, WIRE_SCHEMES } from "../../../protocol/records/wire.js";
import { toRefusal } from "../call/call.js";
import { toLookupResult } from "./responses.js";

const BINARY = /^application\/(proto|grpc(-web)?(\+proto)?)$/;
/** A hash after its tag and length. */
const HASH_FIELD_BYTES = 2 + HASH_BYTES;
/** An upper bound on a proof's fixed-size fields, tags and lengths. */
const OVERHEAD_BYTES = 300;

export function toBatchGetResponse(
  results: (FoundFile | Refusal)[],
  contentType: string | null,
): MessageInitShape<typeof BatchGetResponseSchema> {
  if (!isBinary(contentType)) return { results: results.map(toLookupResult) };
  const $unknown = results.map((result) => encodedField(1, encodeLookupResult(result)));
  return { ...create(BatchGetResponseSchema), $unknown };
}

function encodeLookupResult(result: FoundFile | Refusal): BackwardWriter {
  if (result instanceof Error) return encodeRefusal(2, result);
  const { content, proof, registrationId, revision, key, scheme, pkiRevocation } = result;
  const out = new BackwardWriter(content.length + (pkiRevocation?.length ?? 0) + 250);
  if (result.recoveryCounter) out.number(9, result.recoveryCounter);
  if (result.recoveryKey) out.bytes(8, result.recoveryKey);
  if (pkiRevocation) out.bytes(7, pkiRevocation);
  out
    .number(6, WIRE_SCHEMES[scheme])
    .bytes(5, ownerKeyOf(key))
    .number(4, revision)
    .bytes(3, registrationId);
  if (proof) {
    const before = out.length;
    out
      .bytes(3, proof.signature)
      .number(2, WIRE_PROOF_OPERATIONS[proof.operation])
      .number(1, proof.revision);
    out.header(2, out.length - before);
  }
  return out.bytes(1, content).header(1, out.length);
}

export function toBatchProveResponse(
  epoch: Proofs["epoch"],
  results: (NameProof | Refusal)[],
  contentType: string | null,
): MessageInitShape<typeof BatchProveResponseSchema> {
  if (isBinary(contentType)) {
    const encoded = results.map((result) => encodedField(2, encodeProofResult(result)));
    const $unknown = [encodedField(1, encodeEpoch(epoch)), ...encoded];
    return { ...create(BatchProveResponseSchema), $unknown };
  }
  return {
    epoch,
    results: results.map((result) => ({
      outcome:
        result instanceof Error
          ? { case: "refusal", value: toRefusal(result) }
          : { case: "proof", value: toWireProof(result) },
    })),
  };
}

function encodeEpoch({
  checkpoint,
  entry,
  inclusion,
  consistency,
}: Proofs["epoch"]): BackwardWriter {
  const text = Buffer.from(checkpoint);
  const hashes = inclusion.length + consistency.length;
  const out = new BackwardWriter(
    text.length + entry.length + hashes * HASH_FIELD_BYTES + OVERHEAD_BYTES,
  );
  return out.list(4, consistency).list(3, inclusion).bytes(2, entry).bytes(1, text);
}

function encodeProofResult(result: NameProof | Refusal): BackwardWriter {
  if (result instanceof Error) return encodeRefusal(2, result);
  const { vrfProof, siblings, leaf, record, previousHead } = result;
  const out = new BackwardWriter(
    record.length + siblings.length * HASH_FIELD_BYTES + OVERHEAD_BYTES,
  );
  if (previousHead.length > 0) out.bytes(5, previousHead);
  if (record.length > 0) out.bytes(4, record);
  if (leaf) {
    const before = out.length;
    out.bytes(3, leaf.head).number(2, leaf.version).bytes(1, leaf.label);
    out.header(3, out.length - before);
  }
  return out.list(2, siblings.map(toWireSibling)).bytes(1, vrfProof).header(1, out.length);
}

function isBinary(contentType: string | null): boolean {
  return BINARY.test(contentType ?? "");
}

/**
 * An encoded message as field `no` of its parent. protobuf-es writes "unknown" fields out as they
 * are, even under the number of a known field.
 */
function encodedField(no: number, message: BackwardWriter): UnknownField {
  return { no, wireType: WireType.LengthDelimited, data: message.varint(message.length).finish() };
}

/** A message with nothing but a refusal, in that field. */
function encodeRefusal(field: number, refusal: Refusal): BackwardWriter {
  const bytes = toBinary(RefusalSchema, create(RefusalSchema, toRefusal(refusal)));
  return new BackwardWriter(bytes.length + 20).bytes(field, bytes);
}

/** Writes the last field first, so that a nested message's length is known before its header. */
class BackwardWriter {
  readonly #buffer: Buffer;
  #start: number;

  constructor(capacity: number) {
    this.#buffer = Buffer.allocUnsafe(capacity);
    this.#start = capacity;
  }

  get length(): number {
    return this.#buffer.length - this.#start;
  }

  number(field: number, value: number): this {
    return this.varint(value).varint((field << 3) | WireType.Varint);
  }

  bytes(field: number, value: Uint8Array): this {
    this.#start -= value.length;
    this.#buffer.set(value, this.#start);
    return this.header(field, value.length);
  }

  list(field: number, values: Uint8Array[]): this {
    for (const value of values.toReversed()) this.bytes(field, value);
    return this;
  }

  header(field: number, length: number): this {
    return this.varint(length).varint((field << 3) | WireType.LengthDelimited);
  }

  varint(value: number): this {
    const isLast = value < 128;
    if (!isLast) this.varint(Math.floor(value / 128));
    this.#buffer[--this.#start] = isLast ? value : (value % 128) | 128;
    return this;
  }

  finish(): Uint8Array {
    return this.#buffer.subarray(this.#start);
  }
}
