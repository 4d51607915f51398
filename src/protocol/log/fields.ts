// What the log's binary formats are made of: tagged hashes, numbers and lengths, and the error for
// bytes that do not parse or prove.

import { numberToBytesBE } from "@noble/curves/utils.js";
import { concatBytes } from "../base/bytes.js";
import { DensysError } from "../base/errors.js";
import { sha256 } from "./sha256.js";

/** A part of the log that is malformed, or that does not prove what it should. */
export class LogFault extends DensysError<"not_verified"> {
  override readonly name: string = "LogFault";

  constructor(message: string) {
    super("not_verified", message);
  }
}

export const HASH_BYTES = 32;

/** The byte in front of whatever is hashed, so that no kind of hash can pass as another. */
export const TAGS = {
  treeLeaf: 0,
  treeNode: 1,
  mapLeaf: 2,
  mapNode: 3,
  chain: 4,
  record: 5,
} as const;

/** Most of what is hashed is a tag and two hashes. A new array for each costs more than hashing. */
const pair = new Uint8Array(1 + 2 * HASH_BYTES);

export function taggedHash(tag: keyof typeof TAGS, ...parts: Uint8Array[]): Uint8Array {
  const length = parts.reduce((sum, part) => sum + part.length, 1);
  const input = length === pair.length ? pair : new Uint8Array(length);
  input[0] = TAGS[tag];
  let offset = 1;
  for (const part of parts) {
    input.set(part, offset);
    offset += part.length;
  }
  return sha256(input);
}

export function uint64(value: number): Uint8Array {
  const bytes = new Uint8Array(8);
  for (let index = 7, rest = value; rest > 0; index--, rest = Math.floor(rest / 256)) {
    bytes[index] = rest % 256;
  }
  return bytes;
}

/** `bytes` behind their length, which takes `lengthBytes`. */
export function withLength(bytes: Uint8Array, lengthBytes: 1 | 2): Uint8Array {
  return concatBytes(numberToBytesBE(bytes.length, lengthBytes), bytes);
}

/** Reads fields in order. Numbers are unsigned and big-endian. */
export class FieldReader {
  readonly #bytes: Uint8Array;
  readonly #what: string;
  #offset = 0;

  constructor(bytes: Uint8Array, what: string) {
    this.#bytes = bytes;
    this.#what = what;
  }

  get isAtEnd(): boolean {
    return this.#offset === this.#bytes.length;
  }

  bytes(length: number): Uint8Array {
    if (this.#offset + length > this.#bytes.length) throw this.fault("is cut off");
    this.#offset += length;
    return this.#bytes.subarray(this.#offset - length, this.#offset);
  }

  number(length: number): number {
    const value = this.bytes(length).reduce((sum, byte) => sum * 256 + byte, 0);
    if (Number.isSafeInteger(value)) return value;
    throw this.fault("has a number that is too large");
  }

  /** Milliseconds since 1970. */
  time(): Date {
    const time = new Date(this.number(8));
    if (Number.isNaN(time.getTime())) throw this.fault("has an impossible time");
    return time;
  }

  /** Gives `value`, once all has been read. */
  end<T>(value: T): T {
    if (this.isAtEnd) return value;
    throw this.fault("has bytes after its last field");
  }

  fault(fault: string): LogFault {
    return new LogFault(`${this.#what} ${fault}`);
  }
}
