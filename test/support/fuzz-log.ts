import { readFileSync } from "node:fs";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { expect } from "vitest";
import { NameProofSchema } from "../../gen/densys/v1/log_pb.js";
import { checkEvidence } from "../../src/audit/replica/evidence.js";
import { parseRequest } from "../../src/audit/witness/request.js";
import { parseCheckpoint } from "../../src/protocol/log/checkpoint.js";
import { decodeEntry, encodeEntry } from "../../src/protocol/log/entry.js";
import { LogFault } from "../../src/protocol/log/fields.js";
import { formatNote, formatVerifierKey } from "../../src/protocol/log/note.js";
import { cosignersOf, formatPolicy, parsePolicy } from "../../src/protocol/log/policy.js";
import { fromWireProof, openEpoch, openName, toWireProof } from "../../src/protocol/log/proof.js";
import { decodeRecord, encodeRecord } from "../../src/protocol/log/record.js";
import {
  decodeBundle,
  encodeBundle,
  parseTilePath,
  tilePath,
} from "../../src/protocol/log/tiles.js";
import { hex, repoPath, unhex } from "./files.js";

const vectors = JSON.parse(readFileSync(repoPath("docs/log-vectors.json"), "utf8"));
const { checkpoint } = vectors.epoch;
const policy = parsePolicy(vectors.policy);
const entries = vectors.entries.map(unhex);
const epoch = openEpoch(policy, {
  checkpoint,
  entry: entries.at(-1),
  inclusion: vectors.epoch.inclusion.map(unhex),
});
const [alice] = vectors.names;
const aliceProof = JSON.parse(JSON.stringify(alice.proof), (_, value) =>
  typeof value === "string" ? unhex(value) : value,
);
const base64 = (bytes) => Buffer.from(bytes).toString("base64");

/** A format in which each value has one encoding. */
const canonical = (share, samples, decode, encode) => ({
  share,
  samples,
  parse: (input) => expect(hex(encode(decode(input)))).toBe(hex(input)),
});

/** The log's parsers, in the form of `TARGETS`. */
export const LOG_TARGETS = {
  "log entry": canonical(0.02, entries, decodeEntry, encodeEntry),
  "log bundle": canonical(0.02, [encodeBundle(entries)], decodeBundle, encodeBundle),
  "log record": canonical(
    0.02,
    vectors.records.map(({ bytes }) => unhex(bytes)),
    decodeRecord,
    encodeRecord,
  ),
  "tile path": {
    share: 0.02,
    samples: ["tile/0/x001/234.p/7", "tile/entries/000"],
    parse(input) {
      const tile = parseTilePath(input.toString());
      if (!tile) throw new LogFault("no tile");
      expect([tilePath(tile), tile.width <= 256]).toEqual([input.toString(), true]);
    },
  },
  checkpoint: {
    share: 0.01,
    samples: [checkpoint],
    parse(input) {
      const { note } = parseCheckpoint(input.toString());
      expect(formatNote(note)).toBe(input.toString());
      if (cosignersOf(policy, note).length > 0) expect(note.text).toBe(epoch.checkpoint.note.text);
    },
  },
  "log policy": {
    share: 0.01,
    samples: [vectors.policy, "# none yet\nquorum none\n"],
    parse(input) {
      const parsed = parsePolicy(input.toString());
      expect(parsePolicy(formatPolicy(parsed))).toEqual(parsed);
    },
  },
  "name proof": {
    share: 0.005,
    samples: [toBinary(NameProofSchema, create(NameProofSchema, toWireProof(aliceProof)))],
    parse(input) {
      const proof = fromWireProof(wireProofOf(input));
      try {
        const { latest } = openName(epoch, alice.name, proof);
        expect(hex(encodeRecord(latest.record))).toBe(alice.proof.record);
      } catch (error) {
        // Hardly any altered proof holds, so one that can be read counts as accepted.
        if (!(error instanceof LogFault)) throw error;
      }
    },
  },
  "witness request": {
    share: 0.02,
    samples: [`old 4\n${base64(Buffer.alloc(32))}\n\n${checkpoint}`],
    parse(input) {
      const { oldSize, consistency, checkpoint } = parseRequest(input.toString());
      const lines = [`old ${oldSize}`, ...consistency.map(base64), "", formatNote(checkpoint.note)];
      expect(lines.join("\n")).toBe(input.toString());
    },
  },
  // Nothing made of an honest log's files may prove a fault.
  evidence: {
    share: 0.01,
    samples: [
      `${JSON.stringify({
        format: "densys-evidence-1",
        log: formatVerifierKey(epoch.log),
        checkpoints: [vectors.earlier.checkpoint, checkpoint],
        root: base64(parseCheckpoint(vectors.earlier.checkpoint).root),
        consistency: vectors.earlier.consistency.map((hash) => base64(unhex(hash))),
      })}\n${base64(encodeBundle(entries.slice(0, 4)))}`,
    ],
    parse: async (input) =>
      expect((await checkEvidence(input.toString().split("\n"))).fault).toBeUndefined(),
  },
};

function wireProofOf(input) {
  try {
    return fromBinary(NameProofSchema, input);
  } catch {
    throw new LogFault("not protobuf");
  }
}
