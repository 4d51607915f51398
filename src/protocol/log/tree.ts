// The log is a Merkle tree (RFC 6962). Each entry is hashed into a leaf, and neighbours are hashed
// in pairs up to one root, which so stands for every entry and its place. A run of n leaves splits
// at the largest power of two below n. A few hashes then show that an entry is in the tree
// (inclusion), or that one tree is the start of a longer one (consistency).

import { sha256 } from "@noble/hashes/sha2.js";
import { equalBytes, NO_BYTES } from "../base/bytes.js";
import { HASH_BYTES, taggedHash } from "./fields.js";

export interface TreeHead {
  size: number;
  root: Uint8Array;
}

/** The root of the `index`th whole run of 2^`level` leaves. It never changes. */
export interface TreeNode {
  level: number;
  index: number;
}

/** Gives the hash of each node, in order. */
export type HashReader = (nodes: TreeNode[]) => Promise<Uint8Array[]>;

/** The leaves from `start` up to, and without, `end`. */
type Span = [start: number, end: number];

export const EMPTY_TREE: TreeHead = { size: 0, root: sha256(NO_BYTES) };

function leafHash(entry: Uint8Array): Uint8Array {
  return taggedHash("treeLeaf", entry);
}

export function nodeHash(left: Uint8Array, right: Uint8Array): Uint8Array {
  return taggedHash("treeNode", left, right);
}

/** The whole subtrees that a tree of `size` leaves is made of, largest first. */
export function edgeOf(size: number): TreeNode[] {
  return nodesOf([0, size]);
}

/** The root over the hashes of `edgeOf`. */
export function rootOfEdge(hashes: Uint8Array[]): Uint8Array {
  if (hashes.length === 0) return EMPTY_TREE.root;
  return hashes.reduceRight((right, left) => nodeHash(left, right));
}

/** The right edge of a tree, which is all that it takes to go on appending. */
export class TreeEdge {
  /** Of the nodes in `edgeOf(size)`. */
  readonly hashes: Uint8Array[];
  #size: number;

  constructor(size = 0, hashes: Uint8Array[] = []) {
    this.#size = size;
    this.hashes = [...hashes];
  }

  get size(): number {
    return this.#size;
  }

  head(): TreeHead {
    return { size: this.#size, root: rootOfEdge(this.hashes) };
  }

  /** Returns the hashes of the nodes that the entry completes, by level. The first is its leaf. */
  append(entry: Uint8Array): Uint8Array[] {
    let hash = leafHash(entry);
    const completed = [hash];
    for (let index = this.#size++; index % 2 === 1; index = (index - 1) / 2) {
      hash = nodeHash(this.hashes.pop() as Uint8Array, hash);
      completed.push(hash);
    }
    this.hashes.push(hash);
    return completed;
  }
}

export function proveInclusion(
  index: number,
  size: number,
  read: HashReader,
): Promise<Uint8Array[]> {
  return hashSpans(siblingsOf([index, index + 1], size), read);
}

export function isIncluded(
  entry: Uint8Array,
  index: number,
  tree: TreeHead,
  proof: Uint8Array[],
): boolean {
  if (index < 0 || index >= tree.size) return false;
  const siblings = siblingsOf([index, index + 1], tree.size);
  if (!fits(proof, siblings)) return false;
  const root = proof.reduce(
    (hash, sibling, step) =>
      (siblings[step] as Span)[0] < index ? nodeHash(sibling, hash) : nodeHash(hash, sibling),
    leafHash(entry),
  );
  return equalBytes(root, tree.root);
}

export function proveConsistency(
  oldSize: number,
  size: number,
  read: HashReader,
): Promise<Uint8Array[]> {
  return hashSpans(consistencySpans(oldSize, size), read);
}

/** Whether `tree` holds all of `old`, in the same order, at its start. */
export function isConsistent(old: TreeHead, tree: TreeHead, proof: Uint8Array[]): boolean {
  if (old.size > tree.size) return false;
  const spans = consistencySpans(old.size, tree.size);
  if (!fits(proof, spans)) return false;
  if (old.size === 0) return equalBytes(old.root, EMPTY_TREE.root);
  // Both roots are built upwards from the old tree's last whole subtree.
  let [oldRoot, root] = [old.root, old.root];
  for (const [step, [start, end]] of spans.entries()) {
    const hash = proof[step] as Uint8Array;
    if (end === old.size) [oldRoot, root] = [hash, hash];
    else if (start < old.size) [oldRoot, root] = [nodeHash(hash, oldRoot), nodeHash(hash, root)];
    else root = nodeHash(root, hash);
  }
  return equalBytes(oldRoot, old.root) && equalBytes(root, tree.root);
}

function consistencySpans(oldSize: number, size: number): Span[] {
  if (oldSize === 0 || oldSize >= size) return [];
  const { level } = edgeOf(oldSize).at(-1) as TreeNode;
  const last: Span = [oldSize - 2 ** level, oldSize];
  // Where that subtree is the whole old tree, the verifier has its hash already.
  return [...(last[0] === 0 ? [] : [last]), ...siblingsOf(last, size)];
}

/** What stands beside the way from a subtree up to the root, lowest first. */
function siblingsOf([from, to]: Span, size: number): Span[] {
  const siblings: Span[] = [];
  for (let [start, end] = [0, size]; end - start > to - from; ) {
    const middle = start + 2 ** levelWithin(end - start - 1);
    siblings.unshift(from < middle ? [middle, end] : [start, middle]);
    if (from < middle) end = middle;
    else start = middle;
  }
  return siblings;
}

function nodesOf([start, end]: Span): TreeNode[] {
  if (start >= end) return [];
  const level = levelWithin(end - start);
  return [{ level, index: start / 2 ** level }, ...nodesOf([start + 2 ** level, end])];
}

/** The level of the largest whole subtree of at most `count` leaves. */
function levelWithin(count: number): number {
  return count.toString(2).length - 1;
}

async function hashSpans(spans: Span[], read: HashReader): Promise<Uint8Array[]> {
  const nodes = spans.map(nodesOf);
  const hashes = [...(await read(nodes.flat()))];
  return nodes.map(({ length }) => rootOfEdge(hashes.splice(0, length)));
}

function fits(proof: Uint8Array[], spans: Span[]): boolean {
  return proof.length === spans.length && proof.every(({ length }) => length === HASH_BYTES);
}
