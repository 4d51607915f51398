// The map says what the log's changes add up to: for each label, how many records it has and the
// head of a hash chain over them. It is a binary tree in which the bits of a label, highest first,
// lead to its leaf. A subtree with one leaf is that leaf, and one with none is 32 zero bytes. The
// hashes beside a label's path so prove its leaf or, if the path ends elsewhere, that it has none.

import { equalBytes } from "../base/bytes.js";
import { HASH_BYTES, taggedHash, uint64 } from "./fields.js";

export const LABEL_BYTES = 32;
export const EMPTY_MAP: Uint8Array = new Uint8Array(HASH_BYTES);

/** Where a name's chain of records stands. */
export interface Chain {
  /** The number of records. */
  version: number;
  head: Uint8Array;
}

export const EMPTY_CHAIN: Chain = { version: 0, head: new Uint8Array(HASH_BYTES) };

export interface MapLeaf extends Chain {
  label: Uint8Array;
}

export interface MapPath {
  /** From the root downwards. */
  siblings: Uint8Array[];
  /** Where the path ends: at the label's own leaf, at another's, or at nothing. */
  leaf: MapLeaf | undefined;
}

export function labelOf(vrfOutput: Uint8Array): Uint8Array {
  return vrfOutput.subarray(0, LABEL_BYTES);
}

export function extendChain({ version, head }: Chain, recordHash: Uint8Array): Chain {
  return { version: version + 1, head: taggedHash("chain", head, recordHash) };
}

export function sameChain(a: Chain, b: Chain): boolean {
  return a.version === b.version && equalBytes(a.head, b.head);
}

function mapLeafHash({ label, version, head }: MapLeaf): Uint8Array {
  return taggedHash("mapLeaf", label, uint64(version), head);
}

/** Of a subtree with two or more leaves. */
export function mapNodeHash(left: Uint8Array, right: Uint8Array): Uint8Array {
  return taggedHash("mapNode", left, right);
}

/** Whether the label's path goes right (1) or left (0) from the node at `depth`. */
export function bitAt(label: Uint8Array, depth: number, start = 0): number {
  return ((label[start + (depth >> 3)] as number) >> (7 - (depth & 7))) & 1;
}

/** The hash of a subtree at `depth`, from all of its leaves. Their labels must differ. */
export function mapHash(leaves: MapLeaf[], depth = 0): Uint8Array {
  if (leaves.length < 2) return leaves[0] ? mapLeafHash(leaves[0]) : EMPTY_MAP;
  const [left, right] = [side(leaves, depth, 0), side(leaves, depth, 1)];
  return mapNodeHash(mapHash(left, depth + 1), mapHash(right, depth + 1));
}

/** A label's path through a subtree at `depth`, from all of its leaves. */
export function mapPath(leaves: MapLeaf[], label: Uint8Array, depth = 0): MapPath {
  if (leaves.length < 2) return { siblings: [], leaf: leaves[0] };
  const bit = bitAt(label, depth);
  const { siblings, leaf } = mapPath(side(leaves, depth, bit), label, depth + 1);
  return { siblings: [mapHash(side(leaves, depth, 1 - bit), depth + 1), ...siblings], leaf };
}

/** The label's chain in the map with this root, empty if it has none. Undefined if the path is false. */
export function chainIn(
  root: Uint8Array,
  label: Uint8Array,
  { siblings, leaf }: MapPath,
): Chain | undefined {
  const hashes = [...siblings, ...(leaf ? [leaf.head, leaf.label] : [])];
  if (siblings.length > 8 * LABEL_BYTES || hashes.some(({ length }) => length !== HASH_BYTES))
    return undefined;
  if (
    leaf &&
    (leaf.version < 1 ||
      siblings.some((_, depth) => bitAt(leaf.label, depth) !== bitAt(label, depth)))
  ) {
    return undefined;
  }
  const reached = siblings.reduceRight(
    (hash, sibling, depth) =>
      bitAt(label, depth) ? mapNodeHash(sibling, hash) : mapNodeHash(hash, sibling),
    leaf ? mapLeafHash(leaf) : EMPTY_MAP,
  );
  if (!equalBytes(reached, root)) return undefined;
  return leaf && equalBytes(leaf.label, label)
    ? { version: leaf.version, head: leaf.head }
    : EMPTY_CHAIN;
}

function side(leaves: MapLeaf[], depth: number, bit: number): MapLeaf[] {
  return leaves.filter(({ label }) => bitAt(label, depth) === bit);
}
