import { createPublicKey, verify } from "node:crypto";
import { expect, test } from "vitest";
import { openCheckpoint, parseCheckpoint } from "../../src/protocol/log/checkpoint.js";
import {
  formatNote,
  formatVerifierKey,
  noteSigner,
  parseNote,
  parseVerifierKey,
  signNote,
} from "../../src/protocol/log/note.js";
import {
  cosignersOf,
  formatPolicy,
  hasQuorum,
  parsePolicy,
} from "../../src/protocol/log/policy.js";
import { seedOf, witnessKey } from "../support/memory-log.js";

const log = noteSigner("log", "log.test", seedOf("log"));
const ROOT = Buffer.from(seedOf("root")).toString("base64");
const TEXT = `log.test\n5\n${ROOT}\n`;
const noteOf = (text, ...signers) => ({
  text,
  signatures: signers.map((signer) => signNote(signer, text, new Date(1_700_000_000_999))),
});
const signed = (text) => formatNote(noteOf(text, log));

test("a checkpoint may have more lines, and long signatures of unknown kinds", () => {
  const unknown = `— future ${Buffer.alloc(2432, 7).toString("base64")}\n`;
  expect(openCheckpoint(signed(`${TEXT}more\n`) + unknown.repeat(32), [log]).size).toBe(5);
});

test.each([
  ["no signature", `${TEXT}\n`],
  ["no last line feed", signed(TEXT).slice(0, -1)],
  ["carriage returns", signed(TEXT).replaceAll("\n", "\r\n")],
  ["a hyphen for the dash", signed(TEXT).replace("—", "-")],
  ["a leading zero", signed(`log.test\n05\n${ROOT}\n`)],
  ["a size past 2^53", signed(`log.test\n9007199254740993\n${ROOT}\n`)],
  ["a short root", signed("log.test\n5\nAAAA\n")],
  ["an empty line", signed(`${TEXT}\nmore\n`)],
  ["too many signatures", signed(TEXT) + "— x AAAAAAAA\n".repeat(100)],
  ["too much text", signed(`${TEXT}${"x".repeat(131_072)}\n`)],
])("a checkpoint with %s is refused", (_, text) => {
  expect(() => parseCheckpoint(text)).toThrow(expect.objectContaining({ reason: "not_verified" }));
});

test("a checkpoint needs the signature of the log that it names", () => {
  const other = noteSigner("log", "log.test", seedOf("other"));
  expect(() => openCheckpoint(signed(TEXT), [other])).toThrow("not signed by");
  expect(() => openCheckpoint(signed(`another\n5\n${ROOT}\n`), [log])).toThrow("not signed by");
  expect(() => openCheckpoint(signed(TEXT).replace("\n5\n", "\n6\n"), [log])).toThrow("is false");
});

test("a cosignature is the time in seconds, and a signature that OpenSSL accepts", () => {
  const witness = witnessKey("w");
  const bytes = Buffer.from(parseNote(formatNote(noteOf(TEXT, witness))).signatures[0].signature);
  const jwk = { kty: "OKP", crv: "Ed25519", x: Buffer.from(witness.key).toString("base64url") };
  const message = Buffer.from(`cosignature/v1\ntime 1700000000\n${TEXT}`);
  expect(bytes.readBigUInt64BE()).toBe(1_700_000_000n);
  expect(
    verify(null, message, createPublicKey({ key: jwk, format: "jwk" }), bytes.subarray(8)),
  ).toBe(true);
});

test("a key is read only in its own role, and with its own id", () => {
  const text = formatVerifierKey(log);
  expect(log).toMatchObject(parseVerifierKey("log", text));
  expect(() => parseVerifierKey("witness", text)).toThrow("type 4");
  expect(() => parseVerifierKey("log", `x${text}`)).toThrow("wrong id");
  expect(() => noteSigner("log", "a b", log.seed)).toThrow("no spaces");
});

const lineOf = (name) => `witness ${name} ${formatVerifierKey(witnessKey(name))}`;
const WITNESSES = ["a", "b", "c", "d"].map(lineOf).join("\n");

test.each([
  ["abd", true],
  ["bcd", true],
  ["abc", false],
  ["aad", false],
  ["", false],
])("two of a, b and c, and also d: %j gives %s", (names, expected) => {
  const policy = parsePolicy(
    `# ours\n${WITNESSES} https://d.test\n\ngroup most 2 a b c\n\tgroup both all most d\nquorum both`,
  );
  expect(parsePolicy(formatPolicy(policy))).toEqual(policy);
  const note = noteOf(TEXT, log, ...[...names].map(witnessKey));
  expect(hasQuorum(policy, cosignersOf(policy, note))).toBe(expected);
});

test.each([
  ["", "no quorum"],
  ["quorum e", "no earlier line"],
  ["quorum a\nquorum b", "one quorum"],
  ["group g 3 a b", "a group needs"],
  ["group g 0 a", "a group needs"],
  ["group g 2 a a", "in a group already"],
  ["group g any g", "no earlier line"],
  ["group none any a", "is taken"],
  [lineOf("a").replace("witness a", "witness twin"), "listed twice"],
  ["witnesses", "line 5"],
])("a policy that ends in %j is refused", (ending, words) => {
  expect(() => parsePolicy(`${WITNESSES}\n${ending}\n`)).toThrow(words);
});
