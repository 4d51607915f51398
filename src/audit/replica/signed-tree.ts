import { equalBytes } from "../../protocol/base/bytes.js";
import { HASH_BYTES, LogFault } from "../../protocol/log/fields.js";
import {
  decodeBundle,
  TILE_WIDTH,
  type Tile,
  tileAt,
  tileHashReader,
  tilePath,
} from "../../protocol/log/tiles.js";
import {
  edgeOf,
  type HashReader,
  proveConsistency,
  rootOfEdge,
  type TreeHead,
} from "../../protocol/log/tree.js";
import { leafHashes, rootOfTile } from "./sha256.js";

const BUNDLES_AHEAD = 8;

type TileSource = (tile: Tile) => Promise<Uint8Array | undefined>;

/**
 * Reads the tree of one checkpoint, and gives out nothing that its root does not vouch for. The
 * partial tiles together make the root, and a full tile makes one hash of the tile above it.
 */
export class SignedTree {
  readonly #head: TreeHead;
  readonly #source: TileSource;
  readonly #kept = new Map<string, Promise<Uint8Array>>();
  #edgeVerified: Promise<void> | undefined;

  constructor(head: TreeHead, source: TileSource) {
    this.#head = head;
    this.#source = source;
  }

  /** The root that the tree had at `size`, and the proof of that. */
  async start(size: number): Promise<{ root: Uint8Array; consistency: Uint8Array[] }> {
    if (size === this.#head.size) return { root: this.#head.root, consistency: [] };
    const read = this.#reader((tile) => this.#hashes(tile));
    return {
      root: rootOfEdge(await read(edgeOf(size))),
      consistency: await proveConsistency(size, this.#head.size, read),
    };
  }

  /** The entries from `first` on, in order, a bundle at a time. */
  async *entries(first: number): AsyncGenerator<Uint8Array[]> {
    const { size } = this.#head;
    const prefetched: Promise<Uint8Array[]>[] = [];
    for (let next = first; next < size || prefetched.length > 0; ) {
      while (next < size && prefetched.length < BUNDLES_AHEAD) {
        const [index, skipped] = [Math.floor(next / TILE_WIDTH), next % TILE_WIDTH];
        const bundle = this.#bundle(index).then((entries) => entries.slice(skipped));
        // A failure is thrown when this bundle is awaited. Until then it is not "unhandled".
        bundle.catch(() => {});
        prefetched.push(bundle);
        next = (index + 1) * TILE_WIDTH;
      }
      yield await (prefetched.shift() as Promise<Uint8Array[]>);
    }
  }

  async #bundle(index: number): Promise<Uint8Array[]> {
    const tile = tileAt("entries", index, this.#head.size);
    const [bundle, hashes] = await Promise.all([
      this.#fetch(tile),
      this.#hashes({ ...tile, level: 0 }),
    ]);
    const entries = decodeBundle(bundle);
    if (Buffer.compare(leafHashes(entries), hashes) === 0) return entries;
    throw mismatch(tilePath(tile));
  }

  async #hashes(tile: Tile): Promise<Uint8Array> {
    if (tile.width < TILE_WIDTH) {
      this.#edgeVerified ??= this.#checkEdge();
      await this.#edgeVerified;
      return this.#partial(tile);
    }
    // The lowest level is nearly all of the tiles, and each of those is needed once.
    return tile.level === 0 ? this.#full(tile) : this.#once(tile, () => this.#full(tile));
  }

  async #full(tile: Tile): Promise<Uint8Array> {
    const { level, index } = tile;
    const parent = tileAt(Number(level) + 1, Math.floor(index / TILE_WIDTH), this.#head.size);
    const [hashes, above] = await Promise.all([this.#fetch(tile), this.#hashes(parent)]);
    const at = (index % TILE_WIDTH) * HASH_BYTES;
    if (equalBytes(rootOfTile(hashes), above.subarray(at, at + HASH_BYTES))) return hashes;
    throw mismatch(tilePath(tile));
  }

  async #checkEdge(): Promise<void> {
    const edge = await this.#reader((tile) => this.#partial(tile))(edgeOf(this.#head.size));
    if (!equalBytes(rootOfEdge(edge), this.#head.root)) throw mismatch("the newest tile");
  }

  #partial(tile: Tile): Promise<Uint8Array> {
    return this.#once(tile, () => this.#fetch(tile));
  }

  #once(tile: Tile, load: () => Promise<Uint8Array>): Promise<Uint8Array> {
    const loading = this.#kept.get(tilePath(tile)) ?? load();
    this.#kept.set(tilePath(tile), loading);
    return loading;
  }

  async #fetch(tile: Tile): Promise<Uint8Array> {
    const bytes = await this.#source(tile);
    if (!bytes) throw new LogFault(`the log withholds ${tilePath(tile)}`);
    if (tile.level === "entries" || bytes.length === tile.width * HASH_BYTES) return bytes;
    throw mismatch(tilePath(tile));
  }

  #reader(read: (tile: Tile) => Promise<Uint8Array>): HashReader {
    return tileHashReader(this.#head.size, (tiles) => Promise.all(tiles.map(read)));
  }
}

function mismatch(what: string): LogFault {
  return new LogFault(`${what} is not what the log's checkpoint signs`);
}
