// How the map lies in the database. A node is a row with the hashes of the 16 subtrees four levels
// below it. Five tiers of nodes lead to a million buckets, whose few leaves are hashed on demand.
// The root is node 1, and slot s of node n leads to node 16n + s. In a row, each slot is a byte
// that counts its leaves up to two, then its hash unless it has none.

import { concatBytes, equalBytes } from "../../protocol/bytes.js";
import { HASH_BYTES } from "../../protocol/log/fields.js";
import {
  bitAt,
  EMPTY_MAP,
  extendChain,
  type MapLeaf,
  type MapPath,
  mapHash,
  mapNodeHash,
  mapPath,
} from "../../protocol/log/map.js";
import { recordHash } from "../../protocol/log/record.js";
import type { MapUpdate } from "../../store/log/locked-log.js";
import { BUCKET_BITS, type MapQuery, type MapRows, type StoredLeaf } from "../../store/log/rows.js";

const TIER_BITS = 4;
const SLOTS = 2 ** TIER_BITS;
const ROOT = 1;
/** Buckets are numbered on from the last node. */
const FIRST_BUCKET = 2 ** BUCKET_BITS;

export type Leaf = MapLeaf & StoredLeaf;

interface Subtree {
  /** 2 stands for any more too. */
  leaves: number;
  hash: Uint8Array;
}

const EMPTY: Subtree = { leaves: 0, hash: EMPTY_MAP };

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
  readonly #nodes = new Map<number, Subtree[]>();
  readonly #buckets = new Map<number, Leaf[]>();
  readonly #changedBuckets = new Set<number>();

  constructor({ nodes, leaves }: MapRows) {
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
      for (let slots = this.#slotsOf((FIRST_BUCKET + bucket) >> below); slots.length > 1; ) {
        if (slots.reduce((sum, { leaves }) => sum + leaves, 0) < 2) {
          return { siblings, leaf: this.#onlyLeaf(bucket, siblings.length) };
        }
        const halves = halvesOf(slots);
        const bit = bitAt(label, siblings.length);
        siblings.push(join(halves[1 - bit] as Subtree[]).hash);
        slots = halves[bit] as Subtree[];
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
      this.#slotsOf(id >> TIER_BITS)[id % SLOTS] = subtree;
      changed.add(id >> TIER_BITS);
    };
    for (const bucket of this.#changedBuckets) {
      const leaves = this.#buckets.get(bucket) as Leaf[];
      const hash = mapHash(leaves, BUCKET_BITS);
      fill(FIRST_BUCKET + bucket, { leaves: Math.min(leaves.length, 2), hash });
    }
    // A set also goes through what is added on the way, which is each tier after the one below.
    for (const id of changed) if (id !== ROOT) fill(id, join(this.#slotsOf(id)));
    const nodes = [...changed].map((id) => ({ id, slots: encodeSlots(this.#slotsOf(id)) }));
    return { root: join(this.#slotsOf(ROOT)).hash, nodes };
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

  #slotsOf(id: number): Subtree[] {
    const slots = this.#nodes.get(id) ?? decodeSlots(this.#rows.get(id));
    this.#nodes.set(id, slots);
    return slots;
  }
}

function bucketOf([first = 0, second = 0, third = 0]: Uint8Array): number {
  return ((first << 16) | (second << 8) | third) >> (24 - BUCKET_BITS);
}

function halvesOf(slots: Subtree[]): [Subtree[], Subtree[]] {
  return [slots.slice(0, slots.length / 2), slots.slice(slots.length / 2)];
}

function join(slots: Subtree[]): Subtree {
  if (slots.length === 1) return slots[0] as Subtree;
  const [left, right] = halvesOf(slots).map(join) as [Subtree, Subtree];
  if (left.leaves + right.leaves < 2) return left.leaves ? left : right;
  return { leaves: 2, hash: mapNodeHash(left.hash, right.hash) };
}

function encodeSlots(slots: Subtree[]): Uint8Array {
  return concatBytes(
    ...slots.flatMap(({ leaves, hash }) => [Uint8Array.of(leaves), ...(leaves ? [hash] : [])]),
  );
}

function decodeSlots(row: Uint8Array | undefined): Subtree[] {
  let offset = 0;
  return Array.from({ length: SLOTS }, () => {
    const leaves = row?.[offset++];
    if (!row || !leaves) return EMPTY;
    offset += HASH_BYTES;
    return { leaves, hash: row.subarray(offset - HASH_BYTES, offset) };
  });
}
