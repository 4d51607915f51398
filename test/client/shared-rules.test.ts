import { expect, test } from "vitest";
import { Identity } from "../../src/client/keys/identity.js";
import { recognizeKeyFile } from "../../src/client/keys/secret-file.js";
import { chooseSuccessor } from "../../src/client/owner/rotation.js";
import { toBytes, toHex } from "../../src/protocol/base/bytes.js";

const [owner, newer, older] = [Identity.generate(), Identity.generate(), Identity.generate()];
const hex = (identity: Identity) => toHex(identity.publicKey.key);
const keys = [
  { identity: newer, status: "unused" as const },
  { identity: owner, status: "current" as const },
  { identity: older, status: "unused" as const },
];

test("a rotation takes its interrupted successor, or else an unused key newer than the owner's", () => {
  expect(chooseSuccessor(owner, { keys, past: [], pending: hex(older) }).successor).toBe(older);
  expect(chooseSuccessor(owner, { keys, past: [] }).successor).toBe(newer);
  expect(chooseSuccessor(owner, { keys: keys.slice(1), past: [] }).isNew).toBe(true);
});

test("a rotation skips a past key and one of another scheme, and says why", () => {
  expect(chooseSuccessor(owner, { keys, past: [hex(newer)] })).toMatchObject({
    isNew: true,
    skipped: { identity: newer, reason: "past key" },
  });
  expect(chooseSuccessor(owner, { keys, past: [] }, "eddsa-blake2b")).toMatchObject({
    successor: { publicKey: { scheme: "eddsa-blake2b" } },
    skipped: { identity: newer, reason: "other scheme" },
  });
});

test.each([
  ["densys", owner.export()],
  ["densys", owner.export().slice(0, 32)],
  ["encrypted", "age-encryption.org/v1\n-> scrypt"],
  ["protected", '{ "format": "densys-protected-key-1" }'],
  ["json", JSON.stringify({ kty: "OKP", x: "A".repeat(100) })],
  ["openpgp", `-----BEGIN PGP PRIVATE KEY BLOCK-----\n${"A".repeat(100)}`],
  ["pem", "-----BEGIN OPENSSH PRIVATE KEY-----"],
  ["other", '{"'.padEnd(32, "x")],
])("a key file is recognised as %s", (kind, text) => {
  expect(recognizeKeyFile(toBytes(text))).toBe(kind);
});
