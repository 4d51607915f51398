import { create, toBinary, type UnknownField } from "@bufbuild/protobuf";
import { WireType } from "@bufbuild/protobuf/wire";
import { RefusalSchema } from "../../../gen/densys/v1/error_pb.js";
import type { Refusal } from "../../protocol/errors.js";
import { toRefusal } from "./responses.js";

// For answers that protobuf-es is too slow to encode.

const BINARY = /^application\/(proto|grpc(-web)?(\+proto)?)$/;

export function isBinary(contentType: string | null): boolean {
  return BINARY.test(contentType ?? "");
}

/** protobuf-es writes "unknown" fields out as they are, also under the number of a known one. */
export function encodedField(no: number, message: BackwardWriter): UnknownField {
  return { no, wireType: WireType.LengthDelimited, data: message.varint(message.length).finish() };
}

/** A message with nothing but a refusal, in that field. */
export function encodeRefusal(field: number, refusal: Refusal): BackwardWriter {
  const bytes = toBinary(RefusalSchema, create(RefusalSchema, toRefusal(refusal)));
  return new BackwardWriter(bytes.length + 20).bytes(field, bytes);
}

/** Writes the last field first, so that each length is known when its turn comes. */
export class BackwardWriter {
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
