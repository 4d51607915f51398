import { readFileSync } from "node:fs";
import { inspect } from "node:util";
import { expect, test } from "vitest";
import { RecoveryPhrase } from "../../src/client/index.js";
import { createSignature, verifySignature } from "../../src/protocol/base/eddsa.js";
import { RECOVERY_OPERATIONS } from "../../src/protocol/records/changes.js";
import { encodeRecoveryStatement } from "../../src/protocol/signing/recovery-statement.js";
import { looksLikeStatement } from "../../src/protocol/signing/statement.js";
import { hex, repoPath, unhex } from "../support/files.js";

// These vectors were made with Python's hmac and PyNaCl, from the tables in docs/statements.md.
const { keys, valid, invalid } = JSON.parse(
  readFileSync(repoPath("docs/statement-vectors.json"), "utf8"),
).recovery;

function statementOf({ name, registrationId, counter, ...vector }) {
  const operation = RECOVERY_OPERATIONS[vector.operation - 7];
  const content = unhex(vector.content).subarray(operation === "recover" ? 1 : 0);
  return encodeRecoveryStatement(
    { name, registrationId: unhex(registrationId) },
    { operation, counter, content, scheme: "ed25519" },
  );
}

test.each(valid)("valid: $about", (vector) => {
  const statement = statementOf(vector);
  expect(hex(statement)).toBe(vector.statement);
  expect(hex(createSignature(vector.scheme, unhex(vector.seed), statement))).toBe(vector.signature);
  expect(looksLikeStatement(statement)).toBe(true);
});

test.each(invalid)("invalid: $fault", (vector) => {
  const signer = { scheme: vector.scheme, key: unhex(vector.publicKey) };
  expect(verifySignature(signer, statementOf(vector), unhex(vector.signature))).toBe(false);
});

test.each(keys)("a phrase gives $name the key $publicKey", ({ phrase, name, seed, publicKey }) => {
  const key = RecoveryPhrase.parse(phrase).keyFor(name.toUpperCase());
  expect([hex(key.seed), hex(key.publicKey.key)]).toEqual([seed, publicKey]);
});

const WORDS =
  `${"legal winner thank year wave sausage worth useful ".repeat(2)}legal winner thank year wave sausage worth title`.split(
    " ",
  );
const NUMBERED = WORDS.map((word, index) => `${index + 1}. ${word}`);
const inColumns = (cells) =>
  cells
    .slice(0, 12)
    .map((cell, row) => `${cell}\t${cells[row + 12]}\n`)
    .join("");
const target = {
  name: "alice",
  recoveryKey: RecoveryPhrase.parse(WORDS.join(" ")).keyFor("alice").publicKey.key,
};

test.each([
  ["capitals, commas and a BOM", `\uFEFF${WORDS.join(", ").toUpperCase()}`],
  ["numbered lines", NUMBERED.join("\r\n")],
  ["tight numbers", WORDS.map((word, index) => `(${index + 1})${word}`).join(" ")],
  ["numbered columns", inColumns(NUMBERED)],
  ["plain columns", inColumns(WORDS)],
  ["four letters a word", WORDS.map((word) => word.slice(0, 4)).join("\u00a0")],
])("a phrase is read with %s", (_, text) => {
  expect(RecoveryPhrase.parse(text, target).words).toEqual(WORDS);
  expect(RecoveryPhrase.parse(text).words).toEqual(WORDS);
});

const inRows = (cells, width) =>
  cells.map((cell, at) => cell + ((at + 1) % width ? " " : "\n")).join("");
const LAYOUTS = [
  ...[1, 2, 4, 5, 24].flatMap((width) => [inRows(WORDS, width), inRows(NUMBERED, width)]),
  inColumns(WORDS),
  inColumns(NUMBERED),
  WORDS.map((word) => word.slice(0, 4)).join(" "),
];

test.each([
  ["Seed phrase\n", ""],
  ["Paper key: ", ""],
  ["24 word seed phrase\n\n", "\nkeep safe"],
  ["# densys, 21 March 2026\n", " (copy 2 of 3)"],
  ["", "\nNever share this paper. Second copy: bank"],
])("a phrase in any layout is read between %j and %j", (heading, note) => {
  for (const layout of LAYOUTS) {
    const text = heading + layout.trimEnd() + note;
    expect(RecoveryPhrase.parse(text, target).words, text).toEqual(WORDS);
    expect(RecoveryPhrase.parse(text).words, text).toEqual(WORDS);
  }
});

test.each([
  [12, (at) => `Card ${["one", "two"][at]}\n`],
  [12, (at) => `Page ${at + 1}\n`],
  [5, (at) => `Row ${at + 1}: `],
  [4, (at) => `${"ABCDEF"[at]}) `],
  [1, (at) => `${at + 1}${["st", "nd", "rd"][at % 20] ?? "th"} `],
])("a phrase is read with a heading before each %i words: %#", (width, heading) => {
  const rows = inRows(WORDS, width).trimEnd().split("\n");
  const text = rows.map((row, at) => heading(at) + row).join("\n");
  expect(RecoveryPhrase.parse(text, target).words, text).toEqual(WORDS);
  expect(RecoveryPhrase.parse(text).words, text).toEqual(WORDS);
});

test("without the name's key, a phrase is not guessed from among other words", () => {
  const runOn = `seed phrase ${WORDS.join(" ")} keep safe`;
  expect(RecoveryPhrase.parse(runOn, target).words).toEqual(WORDS);
  expect(() => RecoveryPhrase.parse(runOn)).toThrow(/has 28 words/);
  const two = `${keys[0].phrase}\n${WORDS.join(" ")}`;
  expect(RecoveryPhrase.parse(two, target).words).toEqual(WORDS);
  expect(() => RecoveryPhrase.parse(two)).toThrow(/two ways/);
});

test.each([
  [["Seed phrase\n", ...WORDS.with(6, "wroth")], /word 7 is not in the word list/],
  [["Paper key:", ...WORDS.with(20, "save")], /word 21 is wrong/],
  [WORDS.with(6, "wroth"), /word 7 is not in the word list/],
  [WORDS.with(20, "save"), /word 21 is wrong/],
  [WORDS.slice(1), /has 23 words in place of 24/],
  [[], /has 0 words/],
  [WORDS.with(0, "winner").with(1, "legal"), /fails its checksum/],
  [keys[0].phrase.split(" "), /is not that of "alice"/],
])("a faulty phrase is explained without its words: %#", (words, fault) => {
  const parse = () => RecoveryPhrase.parse(words.join(" "), target);
  expect(parse).toThrow(fault);
  expect(parse).not.toThrow(/wroth|worth|save|wave|legal/);
});

test("logging a phrase shows nothing", () => {
  const phrase = RecoveryPhrase.generate();
  expect([inspect(phrase), JSON.stringify(phrase)]).toEqual(["RecoveryPhrase {}", "{}"]);
});
