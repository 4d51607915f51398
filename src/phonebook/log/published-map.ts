import { Batcher } from "../../protocol/batcher.js";
import type { LogReads } from "../../store/log/log-reads.js";
import type { StoredEpoch } from "../../store/log/rows.js";
import { MapNode, SLOTS } from "./map-node.js";
import { queryFor, StoredMap } from "./stored-map.js";

/** The 273 nodes of the first three tiers have lower numbers. They take about a megabyte. */
const FIRST_UNKEPT = SLOTS ** 3;

export interface Wanted {
  label: Uint8Array;
  mayBeAbsent: boolean;
}

export interface Snapshot {
  epoch: StoredEpoch | undefined;
  map: StoredMap;
}

/** Reads the map for proofs. Concurrent requests share a statement, and the hashing. */
export class PublishedMap {
  readonly #reads: LogReads;
  readonly #batcher = new Batcher<Wanted, Snapshot>(async (wanted) =>
    new Array(wanted.length).fill(await this.#read(wanted)),
  );
  /** Each is used only for a row with the very same bytes, so none can be out of date. */
  readonly #kept = new Map<number, { row: Buffer; node: MapNode }>();

  constructor(reads: LogReads) {
    this.#reads = reads;
  }

  /** One epoch, with the paths of these labels at least. */
  async read(wanted: Wanted[]): Promise<Snapshot> {
    const [shared] = await this.#batcher.addAll(wanted);
    return shared ?? this.#read([]);
  }

  async #read(wanted: Wanted[]): Promise<Snapshot> {
    const labelsOf = (some: Wanted[]): Uint8Array[] => some.map(({ label }) => label);
    const doubtful = wanted.filter(({ mayBeAbsent }) => mayBeAbsent);
    const rows = await this.#reads.map(queryFor(labelsOf(wanted), labelsOf(doubtful)));
    return { epoch: rows.epoch, map: new StoredMap(rows, (id, row) => this.#nodeOf(id, row)) };
  }

  #nodeOf(id: number, row: Uint8Array | undefined): MapNode {
    if (!row || id >= FIRST_UNKEPT) return new MapNode(row);
    const kept = this.#kept.get(id);
    if (kept?.row.equals(row)) return kept.node;
    // A copy, since the row is a slice that would keep a larger buffer alive.
    const copy = Buffer.alloc(row.length, row);
    const node = new MapNode(copy);
    this.#kept.set(id, { row: copy, node });
    return node;
  }
}
