// The map of protocol/log/map.ts, kept so that a change costs one path of hashes. Only the
// branches, where labels diverge, are stored, so a label takes 142 bytes however they are chosen.
//
// Slot n holds the nth label's leaf and the branch that inserting it made, which stays above it.
// A reference is n for that branch, and ~n for the leaf.

import { HASH_BYTES } from "../../protocol/log/fields.js";
import { bitAt, EMPTY_MAP, LABEL_BYTES } from "../../protocol/log/map.js";
import { Hasher } from "./sha256.js";

const FIRST_SLOTS = 1024;
const LABEL_BITS = 8 * LABEL_BYTES;

const chain = new Hasher("chain", 2 * HASH_BYTES);
const leaf = new Hasher("mapLeaf", LABEL_BYTES + 8 + HASH_BYTES);
const node = new Hasher("mapNode", 2 * HASH_BYTES);

export class GrowingMap {
  #size = 0;
  #labels = new Uint8Array(FIRST_SLOTS * LABEL_BYTES);
  #heads = new Uint8Array(FIRST_SLOTS * HASH_BYTES);
  #versions = new Uint32Array(FIRST_SLOTS);
  #leafHashes = new Uint8Array(FIRST_SLOTS * HASH_BYTES);
  /** The bit at which a branch's two sides diverge. */
  #depths = new Uint8Array(FIRST_SLOTS);
  /** Two references for each branch. Slot 0 has no branch, and its first is the top of the tree. */
  #children = new Int32Array(FIRST_SLOTS * 2);
  /** Of the largest subtree that holds just this branch's leaves. */
  #branchHashes = new Uint8Array(FIRST_SLOTS * HASH_BYTES);
  #isStale = new Uint8Array(FIRST_SLOTS);

  /** The number of labels. */
  get size(): number {
    return this.#size;
  }

  /** Adds a record to a label's chain. */
  extend(label: Uint8Array, recordHash: Uint8Array): void {
    const slot = this.#slotFor(label);
    const at = slot * HASH_BYTES;
    const version = (this.#versions[slot] as number) + 1;
    this.#versions[slot] = version;
    chain.take(0, this.#heads, at).take(HASH_BYTES, recordHash, 0).hashInto(this.#heads, at);
    leaf.input.writeUIntBE(0, 1 + LABEL_BYTES, 4);
    leaf.input.writeUInt32BE(version, 1 + LABEL_BYTES + 4);
    leaf.take(0, label, 0).take(LABEL_BYTES + 8, this.#heads, at);
    leaf.hashInto(this.#leafHashes, at);
  }

  root(): Uint8Array {
    if (this.#size === 0) return EMPTY_MAP;
    const top = this.#child(0);
    this.#refresh(top, 0);
    const at = (top < 0 ? ~top : top) * HASH_BYTES;
    return (top < 0 ? this.#leafHashes : this.#branchHashes).slice(at, at + HASH_BYTES);
  }

  /** Finds or makes the label's leaf, and marks the branches above it as stale. */
  #slotFor(label: Uint8Array): number {
    if (this.#size === this.#versions.length) this.#grow();
    const slot = this.#size;
    this.#labels.set(label, slot * LABEL_BYTES);
    if (slot === 0) {
      this.#children[0] = ~slot;
      return this.#size++;
    }
    const nearest = ~this.#child(this.#descend(slot, LABEL_BITS, false));
    let depth = 0;
    while (depth < LABEL_BITS && this.#bit(slot, depth) === this.#bit(nearest, depth)) depth++;
    const place = this.#descend(slot, depth, true);
    if (depth === LABEL_BITS) return nearest;

    const [displaced, side] = [this.#child(place), this.#bit(slot, depth)];
    if (displaced > 0) this.#isStale[displaced] = 1;
    this.#children[2 * slot + side] = ~slot;
    this.#children[2 * slot + 1 - side] = displaced;
    this.#children[place] = slot;
    this.#depths[slot] = depth;
    this.#isStale[slot] = 1;
    return this.#size++;
  }

  /** Follows a slot's label through the branches above `depth`, to a place in `#children`. */
  #descend(slot: number, depth: number, marks: boolean): number {
    for (let place = 0; ; ) {
      const branch = this.#child(place);
      if (branch < 0 || (this.#depths[branch] as number) >= depth) return place;
      if (marks) this.#isStale[branch] = 1;
      place = 2 * branch + this.#bit(slot, this.#depths[branch] as number);
    }
  }

  /** Hashes a stale branch, and on upwards to `top` past the empty subtrees beside it. */
  #refresh(branch: number, top: number): void {
    if (branch < 0 || !this.#isStale[branch]) return;
    const [depth, at] = [this.#depths[branch] as number, branch * HASH_BYTES];
    const [left, right] = [this.#child(2 * branch), this.#child(2 * branch + 1)];
    this.#refresh(left, depth + 1);
    this.#refresh(right, depth + 1);
    this.#take(0, left);
    this.#take(1, right);
    node.hashInto(this.#branchHashes, at);
    for (let above = depth - 1; above >= top; above--) {
      const side = this.#bit(branch, above);
      this.#take(side, branch);
      node.take((1 - side) * HASH_BYTES, EMPTY_MAP, 0).hashInto(this.#branchHashes, at);
    }
    this.#isStale[branch] = 0;
  }

  #take(side: number, reference: number): void {
    if (reference < 0) node.take(side * HASH_BYTES, this.#leafHashes, ~reference * HASH_BYTES);
    else node.take(side * HASH_BYTES, this.#branchHashes, reference * HASH_BYTES);
  }

  #child(place: number): number {
    return this.#children[place] as number;
  }

  #bit(slot: number, depth: number): number {
    return bitAt(this.#labels, depth, slot * LABEL_BYTES);
  }

  #grow(): void {
    this.#labels = doubled(this.#labels);
    this.#heads = doubled(this.#heads);
    this.#versions = doubled(this.#versions);
    this.#leafHashes = doubled(this.#leafHashes);
    this.#depths = doubled(this.#depths);
    this.#children = doubled(this.#children);
    this.#branchHashes = doubled(this.#branchHashes);
    this.#isStale = doubled(this.#isStale);
  }
}

function doubled<T extends Uint8Array | Uint32Array | Int32Array>(array: T): T {
  const larger = new (array.constructor as new (length: number) => T)(2 * array.length);
  larger.set(array);
  return larger;
}
