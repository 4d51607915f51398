// How the map lies in the database. Five tiers of nodes, each four levels high, lead to a million
// buckets, whose few leaves are hashed on demand. The root is node 1, and slot s of node n leads to
// node 16n + s.

import { equalBytes } from "../../protocol/base/bytes.js";
import {
  bitAt,
  extendChain,
  type MapLeaf,
  type MapPath,
  mapHash,
  mapPath,
} from "../../protocol/log/map.js";
import { recordHash } from "../../protocol/log/record.js";
import type { MapUpdate } from "../../store/log/locked-log.js";
import { BUCKET_BITS, type MapQuery, type MapRows, type StoredLeaf } from "../../store/log/rows.js";
import { MapNode, SLOTS, type Subtree, TIER_BITS, TOP } from "./map-node.js";

const ROOT = 1;
/** Buckets are numbered on from the last node. */
const FIRST_BUCKET = 2 ** BUCKET_BITS;

type Leaf = MapLeaf & StoredLeaf;

type NodeMaker = (id: number, row: Uint8Array | undefined) => MapNode;

/** The path of a label that may have no leaf can end at the leaf of another bucket. */
export function queryFor(labels: Uint8Array[], mayBeAbsent: Uint8Array[] = []): MapQuery {
  const buckets = [...new Set(labels.map(bucketOf))];
  const nodes = new Set([ROOT]);
  for (const bucket of buckets) {
    for (let id = (FIRST_BUCKET + bucket) >> TIER_BITS; !nodes.has(id); id >>= TIER_BITS) {
      nodes.add(id);
    }
  }
  return { nodes: [...nodes], buckets, around: [...new Set(mayBeAbsent.map(bucketOf))] };
}

/** As much of the map as `queryFor` found for some labels. */
export class StoredMap {
  readonly #rows: Map<number, Uint8Array>;
  readonly #nodes = new Map<number, MapNode>();
  readonly #makeNode: NodeMaker;
  readonly #buckets = new Map<number, Leaf[]>();
  readonly #changedBuckets = new Set<number>();

  /** A map that is only read may share its nodes with others, through `makeNode`. */
  constructor({ nodes, leaves }: MapRows, makeNode: NodeMaker = (_id, row) => new MapNode(row)) {
    this.#makeNode = makeNode;
    this.#rows = nodes;
    for (const leaf of leaves) {
      const previous = { version: leaf.version - 1, head: leaf.previousHead };
      this.#place({ ...leaf, ...extendChain(previous, recordHash(leaf.record)) });
    }
  }

  leafOf(label: Uint8Array): Leaf | undefined {
    return this.#buckets.get(bucketOf(label))?.find((leaf) => equalBytes(leaf.label, label));
  }

  pathOf(label: Uint8Array): MapPath {
    const siblings: Uint8Array[] = [];
    const bucket = bucketOf(label);
    for (let below = BUCKET_BITS; below > 0; below -= TIER_BITS) {
      const node = this.#nodeAt((FIRST_BUCKET + bucket) >> below);
      for (let place = TOP; place < SLOTS; ) {
        if (!node.branchesAt(place)) {
          return { siblings, leaf: this.#onlyLeaf(bucket, siblings.length) };
        }
        place = 2 * place + bitAt(label, siblings.length);
        siblings.push(node.at(place ^ 1).hash);
      }
    }
    const rest = mapPath(this.#buckets.get(bucket) ?? [], label, BUCKET_BITS);
    return { siblings: [...siblings, ...rest.siblings], leaf: rest.leaf };
  }

  set(leaf: Leaf): void {
    this.#place(leaf);
    this.#changedBuckets.add(bucketOf(leaf.label));
  }

  /** Works the leaves that were set up to the root, and gives the nodes that this changes. */
  rehash(): { root: Uint8Array; nodes: MapUpdate["nodes"] } {
    const changed = new Set<number>();
    const fill = (id: number, subtree: Subtree): void => {
      this.#nodeAt(id >> TIER_BITS).fill(id % SLOTS, subtree);
      changed.add(id >> TIER_BITS);
    };
    for (const bucket of this.#changedBuckets) {
      const leaves = this.#buckets.get(bucket) as Leaf[];
      const hash = mapHash(leaves, BUCKET_BITS);
      fill(FIRST_BUCKET + bucket, { leaves: Math.min(leaves.length, 2), hash });
    }
    // A set also goes through what is added on the way, which is each tier after the one below.
    for (const id of changed) if (id !== ROOT) fill(id, this.#nodeAt(id).at(TOP));
    const nodes = [...changed].map((id) => ({ id, slots: this.#nodeAt(id).toRow() }));
    return { root: this.#nodeAt(ROOT).at(TOP).hash, nodes };
  }

  #place(leaf: Leaf): void {
    const bucket = bucketOf(leaf.label);
    const others = this.#buckets.get(bucket)?.filter(({ label }) => !equalBytes(label, leaf.label));
    this.#buckets.set(bucket, [...(others ?? []), leaf]);
  }

  /** The leaf, if any, of the subtree at `depth` that has `bucket` and at most one leaf. */
  #onlyLeaf(bucket: number, depth: number): Leaf | undefined {
    for (const [other, [leaf]] of this.#buckets) {
      if ((other ^ bucket) >> (BUCKET_BITS - depth) === 0) return leaf;
    }
    return undefined;
  }

  #nodeAt(id: number): MapNode {
    const node = this.#nodes.get(id) ?? this.#makeNode(id, this.#rows.get(id));
    this.#nodes.set(id, node);
    return node;
  }
}

function bucketOf([first = 0, second = 0, third = 0]: Uint8Array): number {
  return ((first << 16) | (second << 8) | third) >> (24 - BUCKET_BITS);
}
