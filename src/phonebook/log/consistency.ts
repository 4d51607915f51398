import { NO_BYTES } from "../../protocol/bytes.js";
import { tileHashReader } from "../../protocol/log/tiles.js";
import { proveConsistency } from "../../protocol/log/tree.js";
import type { LogReads } from "../../store/log/log-reads.js";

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
