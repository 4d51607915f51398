import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { createSignature, verifySignature } from "../../src/protocol/base/eddsa.js";
import { encodeStatement } from "../../src/protocol/signing/statement.js";
import { hex, repoPath, unhex } from "../support/files.js";
import { succeed } from "../support/processes.js";
import { describeWith, PYTHON } from "../support/tools.js";

const { valid, invalid } = JSON.parse(
  readFileSync(repoPath("docs/statement-vectors.json"), "utf8"),
);

function statementOf({ name, registrationId, revision, ...vector }) {
  const operation = ["put", "delete", "rotate", "undo", "lock", "unlock"][vector.operation - 1];
  const content = unhex(vector.content);
  const change =
    operation === "rotate"
      ? {
          operation,
          scheme: ["ed25519", "eddsa-blake2b"][content[0] - 1],
          content: content.subarray(1),
        }
      : { operation, file: ["key", "pki", "gua"][vector.file - 1], content, previousKey: content };
  return encodeStatement({ name, registrationId: unhex(registrationId), revision }, change);
}
const verifies = (vector) =>
  verifySignature(
    { scheme: vector.scheme, key: unhex(vector.publicKey) },
    statementOf(vector),
    unhex(vector.signature),
  );

test.each(valid)("valid: $about", (vector) => {
  const statement = statementOf(vector);
  expect([
    hex(statement),
    hex(createSignature(vector.scheme, unhex(vector.seed), statement)),
  ]).toEqual([vector.statement, vector.signature]);
  expect(verifies(vector)).toBe(true);
});

test.each(invalid)("invalid: $fault", (vector) => expect(verifies(vector)).toBe(false));

describeWith(["python"], "Python, following the table in docs/statements.md", () => {
  test("builds every valid vector's statement", async () => {
    const program = `
import json, sys
for v in json.load(sys.stdin):
    name, content = v["name"].encode(), bytes.fromhex(v["content"])
    print(b"".join([
        b"densys.v1 signed change request\\n", len(name).to_bytes(1, "big"), name,
        bytes.fromhex(v["registrationId"]), v["revision"].to_bytes(8, "big"),
        bytes([v["operation"], v["file"]]), len(content).to_bytes(2, "big"), content,
    ]).hex())`;
    const { stdout } = await succeed([PYTHON, "-c", program], {
      input: JSON.stringify(valid),
      env: { PYTHONUTF8: "1" },
    });
    expect(stdout.trim().split("\n")).toEqual(valid.map(({ statement }) => statement));
  });
});
