import { hash } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { Replay } from "../../src/audit/replica/replay.js";
import { parseCheckpoint, signCheckpoint } from "../../src/protocol/log/checkpoint.js";
import { noteSigner } from "../../src/protocol/log/note.js";
import { parsePolicy } from "../../src/protocol/log/policy.js";
import { openEpoch, openName } from "../../src/protocol/log/proof.js";
import { decodeRecord, encodeRecord, recordHash } from "../../src/protocol/log/record.js";
import { isConsistent, TreeEdge } from "../../src/protocol/log/tree.js";
import { concat, hex, repoPath, unhex } from "../support/files.js";

const vectors = JSON.parse(
  readFileSync(repoPath("docs/log-vectors.json"), "utf8"),
  (key, value) => {
    if (key === "time") return new Date(value);
    const isHex = typeof value === "string" && /^([0-9a-f]{2})*$/.test(value);
    return isHex ? new Uint8Array(unhex(value)) : value;
  },
);
const policy = parsePolicy(vectors.policy);
const epoch = openEpoch(policy, vectors.epoch);

test("the entries replay to the checkpoint, which follows from the earlier one", () => {
  const [edge, replay] = [new TreeEdge(), new Replay()];
  for (const entry of vectors.entries) {
    edge.append(entry);
    replay.add(entry);
  }
  const signer = noteSigner("log", epoch.log.name, vectors.seeds.log);
  expect(vectors.epoch.checkpoint).toContain(signCheckpoint(signer, edge.head()));
  expect(epoch).toMatchObject({ ...replay.latest, hasQuorum: true });
  const { checkpoint, consistency } = vectors.earlier;
  expect(isConsistent(parseCheckpoint(checkpoint), epoch.checkpoint, consistency)).toBe(true);
});

test.each(vectors.records)("a record that says $fields.kind", ({ bytes, hash, fields }) => {
  expect(decodeRecord(bytes)).toEqual(fields);
  expect([encodeRecord(fields), recordHash(bytes)]).toEqual([bytes, hash]);
});

test.each(vectors.names)("the proof for $name", ({ name, proof, label, version }) => {
  expect(openName(epoch, name, proof)).toMatchObject({ label, chain: { version } });
});

test.each(vectors.names)("the manual's steps alone give the map root from $name", (vector) => {
  const H = (tag, ...parts) => hash("sha256", concat([tag], ...parts), "buffer");
  const { leaf, siblings, record, previousHead } = vector.proof;
  if (vector.version > 0) expect(hex(H(4, previousHead, H(5, record)))).toBe(hex(leaf.head));
  let root = leaf ? H(2, leaf.label, Buffer.alloc(7), [leaf.version], leaf.head) : Buffer.alloc(32);
  for (let depth = siblings.length - 1; depth >= 0; depth--) {
    const goesRight = vector.label[depth >> 3] & (0x80 >> (depth % 8));
    root = goesRight ? H(3, siblings[depth], root) : H(3, root, siblings[depth]);
  }
  expect(hex(root)).toBe(hex(vectors.epoch.entry.subarray(41)));
});

test.each(vectors.invalidRecords)("a record is refused: $why", ({ bytes }) => {
  expect(() => decodeRecord(bytes)).toThrow("a record of the log");
});

test.each(vectors.invalidEpochs)("an epoch is refused: $why", ({ epoch, refusal }) => {
  if (refusal === "no quorum") expect(openEpoch(policy, epoch).hasQuorum).toBe(false);
  else expect(() => openEpoch(policy, epoch)).toThrow(refusal);
});

test.each(vectors.invalidNames)("a proof is refused: $why", ({ name, proof, refusal }) => {
  expect(() => openName(epoch, name, proof)).toThrow(refusal);
});
