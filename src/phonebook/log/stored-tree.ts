// How the log's tree lies in the database: as tiles, and as the edge that each epoch keeps.

import { concatBytes, NO_BYTES } from "../../protocol/base/bytes.js";
import { decodeEntry, type EpochEntry, encodeEntry } from "../../protocol/log/entry.js";
import { HASH_BYTES } from "../../protocol/log/fields.js";
import type { EpochProof } from "../../protocol/log/proof.js";
import {
  decodeBundle,
  encodeBundle,
  TILE_HEIGHT,
  TILE_WIDTH,
  type Tile,
  tileHashReader,
} from "../../protocol/log/tiles.js";
import { proveConsistency, TreeEdge, type TreeHead } from "../../protocol/log/tree.js";
import type { TileGrowth } from "../../store/log/locked-log.js";
import type { LogReads } from "../../store/log/log-reads.js";
import type { StoredEpoch } from "../../store/log/rows.js";

interface Appended extends Pick<StoredEpoch, "entry" | "edge"> {
  head: TreeHead;
  tiles: TileGrowth[];
}

export function appendEpoch(
  last: StoredEpoch | undefined,
  changes: Uint8Array[],
  epoch: EpochEntry,
): Appended {
  const tree = last ? new TreeEdge(last.size - 1, hashesIn(last.edge)) : new TreeEdge();
  if (last) tree.append(last.entry);

  const grown = new Map<string, Pick<Tile, "level" | "index"> & { items: Uint8Array[] }>();
  const add = (level: Tile["level"], count: number, item: Uint8Array): void => {
    const index = Math.floor((count - 1) / TILE_WIDTH);
    const tile = grown.get(`${level}/${index}`) ?? { level, index, items: [] };
    if (tile.items.push(item) === 1) grown.set(`${level}/${index}`, tile);
  };
  const append = (entry: Uint8Array): void => {
    for (const [height, hash] of tree.append(entry).entries()) {
      if (height % TILE_HEIGHT === 0) add(height / TILE_HEIGHT, tree.size / 2 ** height, hash);
    }
    add("entries", tree.size, entry);
  };

  changes.forEach(append);
  const [edge, entry] = [concatBytes(...tree.hashes), encodeEntry(epoch)];
  append(entry);
  const tiles = [...grown.values()].map(({ items, ...tile }) => ({
    ...tile,
    added: tile.level === "entries" ? encodeBundle(items) : concatBytes(...items),
  }));
  return { head: tree.head(), entry, edge, tiles };
}

export function entryOf({ entry }: StoredEpoch): EpochEntry {
  return decodeEntry(entry) as EpochEntry;
}

/** The whole subtrees before the last leaf are its siblings. */
export function proofOf({ checkpoint, entry, edge }: StoredEpoch): EpochProof {
  return { checkpoint, entry, inclusion: hashesIn(edge).reverse() };
}

/** A tile as it was at an earlier width. Undefined if it has not grown so wide. */
export function narrowTile({ level, width }: Tile, content: Uint8Array): Uint8Array | undefined {
  if (level !== "entries") {
    const length = width * HASH_BYTES;
    return content.length < length ? undefined : content.subarray(0, length);
  }
  const entries = decodeBundle(content);
  if (entries.length === width) return content;
  return entries.length < width ? undefined : encodeBundle(entries.slice(0, width));
}

function hashesIn(bytes: Uint8Array): Uint8Array[] {
  return Array.from({ length: bytes.length / HASH_BYTES }, (_, index) =>
    bytes.subarray(index * HASH_BYTES, (index + 1) * HASH_BYTES),
  );
}

export function consistencyProof(
  reads: LogReads,
  oldSize: number,
  size: number,
): Promise<Uint8Array[]> {
  const hashes = tileHashReader(size, async (tiles) =>
    (await reads.tiles(tiles)).map((tile) => tile?.content ?? NO_BYTES),
  );
  return proveConsistency(oldSize, size, hashes);
}
