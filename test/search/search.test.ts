import { readFileSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { repoPath } from "../support/files.js";
import { succeed } from "../support/processes.js";
import { SEED } from "../support/random.js";
import { buildSearch } from "./build.js";
import { EXCEPTIONS } from "./exceptions.js";

// Random sequences of the real client against a server that holds its log's keys: see sequence.ts.

const SEQUENCES = Number(process.env.SEQUENCES ?? 4000);

async function search(count, edits) {
  const program = await buildSearch(edits);
  const first = (SEED - 1) * 1_000_000;
  const { stdout } = await succeed([process.execPath, program, first, count].map(String));
  rmSync(program);
  return JSON.parse(stdout);
}

test("a short search finds nothing", async () => {
  expect((await search(300)).failure).toBeUndefined();
});

test("no lie passes, and no honest server is accused", {
  tags: "slow",
  timeout: 3_600_000,
}, async () => {
  const { failure, met } = await search(SEQUENCES);
  expect(failure).toBeUndefined();
  console.log(met);
  for (const one of [
    "a deceived reader",
    "a warning",
    "a thief",
    "contradicts_log",
    "withheld",
    "rollback",
  ])
    expect(met[one], one).toBeGreaterThan(20);
});

test.each(Object.values(EXCEPTIONS))("docs/security.md admits: %s", (line) => {
  expect(readFileSync(repoPath("docs/security.md"), "utf8")).toContain(`\n- ${line}`);
});

const [JUDGE, VERDICT, EXPLAIN, JOURNAL, AUDIT] = [
  ...["read/judge", "journal/verdict", "journal/explain", "journal/journal"].map(
    (file) => `client/${file}`,
  ),
  "audit/audit",
].map((file) => `src/${file}.ts`);

/** Faults that 0.2 had, as edits of the source, and what the search must then report. */
const FAULTS = {
  "a check passes an answer that is not logged": [
    /check passes|checks and audits pass/,
    [
      VERDICT,
      'if (log.status !== "logged") return { journal: stored, error: log.error };',
      'if (log.status !== "logged") return { journal: stored };',
    ],
  ],
  "an acknowledged change of the recovery key need not be logged": [
    /check passes|false recoveryKey/,
    [
      "src/client/journal/entries.ts",
      'recoveryCounter: counter });\n  return [{ ...entry, status: "acknowledged" }];',
      "recoveryCounter: counter });\n  return [entry];",
    ],
  ],
  "an acknowledged deletion need not be logged": [
    /check passes|checks and audits pass/,
    [VERDICT, "entry.status && owed", "entry.status && entry.sets && owed"],
  ],
  "an import's revision is believed": [
    /check passes|checks and audits pass/,
    [EXPLAIN, "!isDeleted && holds(after, outcome) &&", ""],
  ],
  'a refused proof gives a quiet "not found"': [
    /got no proof|false pkiDigest/,
    [
      JUDGE,
      "if (!unlogged) return",
      'if (!unlogged || (pin && !unlogged.proof && hasReason(answer, "file_not_found"))) return',
    ],
  ],
  "the encryption key of an answer with a raised revision is not compared": [
    /older encryptionKey/,
    [JUDGE, 'changed.includes("encryptionKey") &&', "false &&"],
  ],
  "a pin undoes a proved deletion": [
    /seen deleted/,
    [JUDGE, "pin?.outdated ? error : undefined", "undefined"],
  ],
  "a pin keeps an encryption key that the proof of another file has replaced": [
    /older encryptionKey/,
    [JUDGE, "!confirmed && isBehindRecord(", "false && isBehindRecord("],
  ],
  "an audit replays the first log of a policy": [
    /checks and audits pass/,
    [AUDIT, "checkpoint ? [openCheckpoint(checkpoint, keys).log] : keys", "keys.slice(0, 1)"],
    [AUDIT, "if (options.checkpoint) checkpoints", "if (false) checkpoints"],
  ],
  "an audit passes an epoch that was dated ahead": [
    /checks and audits pass/,
    [AUDIT, "findMisdated(replay.dates)", "[]"],
  ],
  "list and forget do not ask the log": [
    /got no proof|checks and audits pass/,
    ["src/cli/keys/published-keys.ts", "logWaitMs: 2000", "skipLog: true"],
  ],
  "an export has no journal": [
    /accuses an honest server/,
    [JOURNAL, "(ours ? merged(ours, theirs) : theirs)", "ours"],
  ],
  "erased records end at the first deletion": [
    /honest/,
    [EXPLAIN, "const deletion = writes.findLastIndex(", "const deletion = writes.findIndex("],
  ],
};

test.each(Object.entries(FAULTS))(
  "the search fails if %s",
  { tags: "slow" },
  async (_, [report, ...edits]) => {
    const { failure } = await search(SEQUENCES, edits);
    expect(failure?.violation).toMatch(report);
  },
);
