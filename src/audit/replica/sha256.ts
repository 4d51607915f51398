// A replay takes tens of millions of hashes. These are the log's tagged hashes without the
// allocations: each input buffer is reused, and each digest is written in place.

import { HASH_BYTES, TAGS } from "../../protocol/log/fields.js";
import { sha256Into } from "../../protocol/log/sha256.js";

/** Hashes inputs of one kind and length, which the caller writes into `input` behind the tag. */
export class Hasher {
  readonly input: Buffer;

  constructor(tag: keyof typeof TAGS, length: number) {
    this.input = Buffer.alloc(1 + length, TAGS[tag]);
  }

  /** Copies 32 bytes to the input's `offset`, which does not count the tag. */
  take(offset: number, source: Uint8Array, start: number): this {
    const { input } = this;
    for (let at = 0; at < HASH_BYTES; at++) input[1 + offset + at] = source[start + at] as number;
    return this;
  }

  hashInto(target: Uint8Array, start: number): void {
    sha256Into(this.input, target, start);
  }
}

const node = new Hasher("treeNode", 2 * HASH_BYTES);

export function leafHashes(entries: Uint8Array[]): Uint8Array {
  const hashes = new Uint8Array(entries.length * HASH_BYTES);
  const hashers = new Map<number, Hasher>();
  for (const [index, entry] of entries.entries()) {
    const leaf = hashers.get(entry.length) ?? new Hasher("treeLeaf", entry.length);
    hashers.set(entry.length, leaf);
    leaf.input.set(entry, 1);
    leaf.hashInto(hashes, index * HASH_BYTES);
  }
  return hashes;
}

/** The root over a full tile. */
export function rootOfTile(tile: Uint8Array): Uint8Array {
  const row = new Uint8Array(tile);
  for (let length = row.length; length > HASH_BYTES; length /= 2) {
    for (let at = 0; at < length; at += 2 * HASH_BYTES) {
      node.take(0, row, at).take(HASH_BYTES, row, at + HASH_BYTES);
      node.hashInto(row, at / 2);
    }
  }
  return row.subarray(0, HASH_BYTES);
}
