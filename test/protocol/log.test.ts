import { hash } from "node:crypto";
import { expect, test } from "vitest";
import { chainIn, EMPTY_CHAIN, extendChain, mapHash, mapPath } from "../../src/protocol/log/map.js";
import { parseTilePath, tileHashReader, tilePath } from "../../src/protocol/log/tiles.js";
import {
  isConsistent,
  isIncluded,
  proveConsistency,
  proveInclusion,
  TreeEdge,
} from "../../src/protocol/log/tree.js";
import { VrfProver, verifyVrf } from "../../src/protocol/log/vrf.js";
import { concat, hex, jsonFixture, unhex } from "../support/files.js";

const digest = (value) => hash("sha256", `${value}`, "buffer");
const flipped = (bytes, at = 0) =>
  Buffer.from(bytes).map((byte, i) => (i === at ? byte ^ 1 : byte));
const withEachFlipped = (hashes) => hashes.map((one, step) => hashes.with(step, flipped(one)));

test.each(jsonFixture("ecvrf-tai.json"))(
  "the VRF gives example $example of RFC 9381",
  (example) => {
    const [prover, input] = [new VrfProver(unhex(example.seed)), unhex(example.alpha)];
    const { proof, output } = prover.prove(input);
    expect([prover.publicKey, proof, output, prover.output(input)].map(hex)).toEqual([
      example.publicKey,
      example.pi,
      example.beta,
      example.beta,
    ]);
    expect(hex(verifyVrf(prover.publicKey, input, proof))).toBe(example.beta);
    expect(verifyVrf(prover.publicKey, concat(input, "x"), proof)).toBeUndefined();
    for (const at of [0, 31, 32, 47, 48, 79])
      expect(verifyVrf(prover.publicKey, input, flipped(proof, at))).toBeUndefined();
  },
);

test("proofs read from tiles verify, and no altered one does", async () => {
  const [edge, tileLevels, heads] = [new TreeEdge(), [[], []], []];
  for (heads.push(edge.head()); edge.size < 600; heads.push(edge.head())) {
    const completed = edge.append(digest(edge.size));
    for (const [level, hashes] of tileLevels.entries())
      hashes.push(...completed.slice(8 * level, 8 * level + 1));
  }
  const readTiles = async (tiles) =>
    tiles.map(({ level, index, width }) =>
      concat(...tileLevels[level].slice(256 * index, 256 * index + width)),
    );
  const sizes = [0, 1, 2, 3, 4, 5, 6, 7, 8, 13, 255, 256, 257, 512, 600];
  for (const size of sizes) {
    const read = tileHashReader(size, readTiles);
    for (const old of sizes.filter((old) => old <= size)) {
      const proof = await proveConsistency(old, size, read);
      expect(isConsistent(heads[old], heads[size], proof)).toBe(true);
      expect(isConsistent({ size: old, root: digest("fork") }, heads[size], proof)).toBe(false);
      for (const altered of [...withEachFlipped(proof), [...proof, digest(0)]])
        expect(isConsistent(heads[old], heads[size], altered)).toBe(false);
      if (old === size) continue;
      const path = await proveInclusion(old, size, read);
      expect(isIncluded(digest(old), old, heads[size], path)).toBe(true);
      expect(isIncluded(digest(old), old + 1, heads[size], path)).toBe(false);
      for (const altered of withEachFlipped(path))
        expect(isIncluded(digest(old), old, heads[size], altered)).toBe(false);
    }
  }
});

test("a tile has one path", () => {
  const tile = { level: 1, index: 1_002_030, width: 7 };
  expect(tilePath(tile)).toBe("tile/1/x001/x002/030.p/7");
  expect(parseTilePath(tilePath(tile))).toEqual(tile);
  expect(parseTilePath("tile/entries/000")).toEqual({ level: "entries", index: 0, width: 256 });
  for (const path of ["0/x000/001", "00/001", "0/001.p/0", "0/001.p/256", "0/001.p/07", "0/1"])
    expect(parseTilePath(`tile/${path}`), path).toBeUndefined();
});

test.each([0, 1, 2, 50])(
  "a map of %i leaves proves each of them, and the absence of others",
  (count) => {
    const chainOf = (index) => extendChain(EMPTY_CHAIN, digest(`record ${index}`));
    const leaves = Array.from({ length: count }, (_, index) => ({
      label: digest(index),
      ...chainOf(index),
    }));
    const root = mapHash(leaves);
    for (let index = 0; index < count + 20; index++) {
      const [label, path] = [digest(index), mapPath(leaves, digest(index))];
      expect(chainIn(root, label, path)).toEqual(index < count ? chainOf(index) : EMPTY_CHAIN);
      for (const siblings of withEachFlipped(path.siblings))
        expect(chainIn(root, label, { ...path, siblings })).toBeUndefined();
      if (index >= count) continue;
      // Neither an empty place nor a neighbour's path can stand in for the leaf.
      expect(chainIn(root, label, { ...path, leaf: undefined })).toBeUndefined();
      if (count > 1)
        expect(chainIn(root, label, mapPath(leaves, digest((index + 1) % count)))).toBeUndefined();
    }
  },
);
