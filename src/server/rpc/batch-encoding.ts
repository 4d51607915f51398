import { create, type MessageInitShape, toBinary, type UnknownField } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { BatchGetResponseSchema, LookupResultSchema } from "../../../gen/densys/v1/phonebook_pb.js";
import type { FoundFile } from "../../phonebook/phonebook.js";
import type { Refusal } from "../../protocol/errors.js";
import { ownerKeyOf } from "../../protocol/files.js";
import { WIRE_PROOF_OPERATIONS, WIRE_SCHEMES } from "../../protocol/wire.js";
import { toLookupResult } from "./responses.js";

// BatchGet's fast path. Building and encoding each result with protobuf-es was its largest cost,
// so for binary calls we encode the found ones here. A test holds the bytes equal to
// protobuf-es's own.

const BINARY = /^application\/(proto|grpc(-web)?(\+proto)?)$/;

export function toBatchGetResponse(
  results: (FoundFile | Refusal)[],
  contentType: string | null,
): MessageInitShape<typeof BatchGetResponseSchema> {
  if (!BINARY.test(contentType ?? "")) return { results: results.map(toLookupResult) };
  // "Unknown" fields are written out as they are, and these have the number of `results`.
  const $unknown = results.map(
    (result): UnknownField => ({ no: 1, wireType: WireType.LengthDelimited, data: encode(result) }),
  );
  return { ...create(BatchGetResponseSchema), $unknown };
}

/** A LookupResult, after its length. */
function encode(result: FoundFile | Refusal): Uint8Array {
  if (result instanceof Error) {
    const message = create(LookupResultSchema, toLookupResult(result));
    return new BinaryWriter().bytes(toBinary(LookupResultSchema, message)).finish();
  }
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
  out.bytes(1, content).header(1, out.length);
  return out.varint(out.length).finish();
}

/** Writes the last field first, so that each length is known when its turn comes. */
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
