import { sha256 as portableSha256 } from "@noble/hashes/sha2.js";
import { expect, test } from "vitest";
import { SODIUM } from "../../src/phonebook/crypto/sodium.js";
import { queryFor, StoredMap } from "../../src/phonebook/log/stored-map.js";
import { toBytes } from "../../src/protocol/base/bytes.js";
import { taggedHash } from "../../src/protocol/log/fields.js";
import { EMPTY_CHAIN, extendChain, mapHash, mapPath } from "../../src/protocol/log/map.js";
import { recordHash } from "../../src/protocol/log/record.js";
import { sha256 } from "../../src/protocol/log/sha256.js";
import { VrfProver } from "../../src/protocol/log/vrf.js";
import { hex } from "../support/files.js";

const hashOf = (text) => taggedHash("record", toBytes(String(text)));

test("libsodium gives the same labels and proofs as the portable curve", () => {
  const [fast, portable] = [new VrfProver(hashOf("seed"), SODIUM), new VrfProver(hashOf("seed"))];
  for (let index = 0; index < 10; index++) {
    const { proof, output } = portable.prove(hashOf(index));
    expect(hex(fast.prove(hashOf(index)).proof)).toBe(hex(proof));
    expect(hex(fast.output(hashOf(index)))).toBe(hex(output));
  }
});

test("Node gives the same hashes as a browser's SHA-256", () => {
  const bytes = Uint8Array.from({ length: 300 }, (_, index) => index);
  for (let length = 0; length < 200; length++) {
    const data = bytes.subarray(length % 7, length);
    expect(sha256(data)).toStrictEqual(portableSha256(data));
  }
});

test("the stored map has the root and the paths of the whole one, however labels crowd", () => {
  // Each label shares from none to 32 of its first bits with the others.
  const labels = Array.from({ length: 40 }, (_, index) => {
    const label = Buffer.from(hashOf(index));
    const shared = (index * 7) % 33;
    label.writeUInt32BE(shared === 32 ? 0 : label.readUInt32BE() >>> shared);
    return label;
  });
  const [nodes, leaves] = [new Map(), []];
  const open = (wanted) => {
    const rows = queryFor(wanted).nodes.filter((id) => nodes.has(id));
    return new StoredMap({ nodes: new Map(rows.map((id) => [id, nodes.get(id)])), leaves });
  };
  const described = ({ siblings, leaf }) => [siblings.map(hex), leaf && hex(leaf.label)];
  for (const count of [0, 1, 1, 2, 8, 20]) {
    const added = labels.slice(leaves.length, leaves.length + count);
    const map = open(added);
    for (const label of added) {
      const chain = extendChain(EMPTY_CHAIN, recordHash(label));
      leaves.push({ label, record: label, previousHead: EMPTY_CHAIN.head, ...chain });
      map.set(leaves.at(-1));
    }
    const rehashed = map.rehash();
    for (const { id, slots } of rehashed.nodes) nodes.set(id, slots);
    expect(hex(rehashed.root)).toBe(hex(mapHash(leaves)));
    const stored = open(labels);
    for (const label of labels) {
      expect(described(stored.pathOf(label))).toEqual(described(mapPath(leaves, label)));
    }
  }
});
