// A node of the stored map is a row with the hashes of the 16 subtrees four levels below it. In the
// row, each slot is a byte that counts its leaves up to two, then its hash unless it has none.

import { concatBytes } from "../../protocol/base/bytes.js";
import { HASH_BYTES } from "../../protocol/log/fields.js";
import { EMPTY_MAP, mapNodeHash } from "../../protocol/log/map.js";

export const TIER_BITS = 4;
export const SLOTS = 2 ** TIER_BITS;
/** The place of the whole node. The halves of place p are 2p and 2p + 1, so slot s is at 16 + s. */
export const TOP = 1;

export interface Subtree {
  /** 2 stands for any more too. */
  leaves: number;
  hash: Uint8Array;
}

const EMPTY: Subtree = { leaves: 0, hash: EMPTY_MAP };

/** Hashes each subtree above the slots when it is first asked for. */
export class MapNode {
  readonly #subtrees = new Array<Subtree | undefined>(2 * SLOTS);

  /** Without a row, the node has no leaves. */
  constructor(row?: Uint8Array) {
    for (let slot = 0, offset = 0; slot < SLOTS; slot++) {
      const leaves = row?.[offset++];
      if (leaves) offset += HASH_BYTES;
      this.#subtrees[SLOTS + slot] =
        row && leaves ? { leaves, hash: row.subarray(offset - HASH_BYTES, offset) } : EMPTY;
    }
  }

  at(place: number): Subtree {
    this.#subtrees[place] ??= join(this.at(2 * place), this.at(2 * place + 1));
    return this.#subtrees[place];
  }

  /** Whether there are two leaves or more, which takes no hashing to tell. */
  branchesAt(place: number): boolean {
    return this.#countAt(place) >= 2;
  }

  fill(slot: number, subtree: Subtree): void {
    this.#subtrees[SLOTS + slot] = subtree;
    for (let place = (SLOTS + slot) >> 1; place >= TOP; place >>= 1) {
      this.#subtrees[place] = undefined;
    }
  }

  toRow(): Uint8Array {
    const slots = this.#subtrees.slice(SLOTS) as Subtree[];
    return concatBytes(
      ...slots.flatMap(({ leaves, hash }) => [Uint8Array.of(leaves), ...(leaves ? [hash] : [])]),
    );
  }

  #countAt(place: number): number {
    return this.#subtrees[place]?.leaves ?? this.#countAt(2 * place) + this.#countAt(2 * place + 1);
  }
}

function join(left: Subtree, right: Subtree): Subtree {
  if (left.leaves + right.leaves < 2) return left.leaves ? left : right;
  return { leaves: 2, hash: mapNodeHash(left.hash, right.hash) };
}
