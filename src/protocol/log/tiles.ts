// The log is published as static files (c2sp.org/tlog-tiles). A tile holds up to 256 hashes of one
// level of the tree, for every eighth level; the levels between are hashed from those. A bundle
// holds up to 256 entries, each behind its length in two bytes. The width is part of a file's
// path, so no file ever changes.

import { concatBytes } from "../base/bytes.js";
import { FieldReader, HASH_BYTES, LogFault, withLength } from "./fields.js";
import { type HashReader, nodeHash, type TreeNode } from "./tree.js";

export const TILE_HEIGHT = 8;
export const TILE_WIDTH: number = 2 ** TILE_HEIGHT;

export interface Tile {
  /** Tile level n holds the tree's level 8n. */
  level: number | "entries";
  index: number;
  width: number;
}

const PATH = /^tile\/(\d{1,2}|entries)\/((?:x\d{3}\/){0,4}\d{3})(?:\.p\/(\d{1,3}))?$/;

/** Such as "tile/0/x001/234.p/7". */
export function tilePath({ level, index, width }: Tile): string {
  const digits = String(index);
  const groups = digits
    .padStart(Math.ceil(digits.length / 3) * 3, "0")
    .replace(/\d{3}(?=\d)/g, "x$&/");
  return `tile/${level}/${groups}${width < TILE_WIDTH ? `.p/${width}` : ""}`;
}

/** Undefined unless `path` is the one way to write a tile's path. */
export function parseTilePath(path: string): Tile | undefined {
  const [, level, groups, width = TILE_WIDTH] = PATH.exec(path) ?? [];
  if (!groups) return undefined;
  const tile: Tile = {
    level: level === "entries" ? level : Number(level),
    index: Number(groups.replace(/\D/g, "")),
    width: Number(width),
  };
  return tile.width > 0 && tilePath(tile) === path ? tile : undefined;
}

/** A tile as wide as it is in a tree of `size` entries: 0 if that has nothing of it yet. */
export function tileAt(level: Tile["level"], index: number, size: number): Tile {
  const count = level === "entries" ? size : Math.floor(size / TILE_WIDTH ** level);
  return { level, index, width: Math.min(Math.max(count - index * TILE_WIDTH, 0), TILE_WIDTH) };
}

/** Reads the hashes of a tree of `size` entries from its tiles, which may since have grown. */
export function tileHashReader(
  size: number,
  readTiles: (tiles: Tile[]) => Promise<Uint8Array[]>,
): HashReader {
  return async (nodes) => {
    const places = nodes.map((node) => placeOf(node, size));
    const tiles = new Map(places.map(({ tile }) => [tilePath(tile), tile]));
    const contents = await readTiles([...tiles.values()]);
    const paths = [...tiles.keys()];
    return places.map(({ tile, start, count }) => {
      const content = contents[paths.indexOf(tilePath(tile))];
      const hashes = content?.subarray(start * HASH_BYTES, (start + count) * HASH_BYTES);
      if (hashes?.length === count * HASH_BYTES) return rootOfRun(hashes);
      throw new LogFault(`${tilePath(tile)} is cut off`);
    });
  };
}

export function encodeBundle(entries: Uint8Array[]): Uint8Array {
  return concatBytes(...entries.map((entry) => withLength(entry, 2)));
}

export function decodeBundle(bundle: Uint8Array): Uint8Array[] {
  const reader = new FieldReader(bundle, "a bundle of entries");
  const entries: Uint8Array[] = [];
  while (!reader.isAtEnd && entries.length < TILE_WIDTH)
    entries.push(reader.bytes(reader.number(2)));
  return reader.end(entries);
}

function placeOf(
  { level, index }: TreeNode,
  size: number,
): { tile: Tile; start: number; count: number } {
  const count = 2 ** (level % TILE_HEIGHT);
  const first = index * count;
  const tile = tileAt(Math.floor(level / TILE_HEIGHT), Math.floor(first / TILE_WIDTH), size);
  return { tile, start: first % TILE_WIDTH, count };
}

function rootOfRun(hashes: Uint8Array): Uint8Array {
  if (hashes.length === HASH_BYTES) return hashes;
  const middle = hashes.length / 2;
  return nodeHash(rootOfRun(hashes.subarray(0, middle)), rootOfRun(hashes.subarray(middle)));
}
