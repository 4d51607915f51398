import * as openpgp from "openpgp";
import { expect, test } from "vitest";
import { dropCertifications } from "../../src/protocol/pki/minimal.js";
import { hex } from "../support/files.js";

const at = (seconds) => new Date(Date.UTC(2020, 0, 1, 0, 0, seconds));
const userIDs = [{ name: "Test" }];
const generate = async (subkeys) =>
  (await openpgp.generateKey({ userIDs, subkeys, date: at(0), format: "object" })).privateKey;
const bytesOf = (key) => key.toPublic().write();
const EXPIRED = { keyExpirationTime: 60 };

test("a key that is too large loses replaced self-signatures, and a forgery replaces none", async () => {
  const privateKey = await generate([EXPIRED]);
  const [user] = privateKey.users;
  for (let second = 1; second <= 30; second++) {
    const options = { privateKey, userIDs, date: at(second), format: "object" };
    const { publicKey } = await openpgp.reformatKey(options);
    user.selfCertifications.push(...publicKey.users[0].selfCertifications);
  }
  user.selfCertifications.at(-1).signedHashValue[0] ^= 1;
  const long = bytesOf(privateKey);
  user.selfCertifications = user.selfCertifications.slice(-2);
  expect(hex(dropCertifications(long))).toBe(hex(bytesOf(privateKey)));
});

test("then it loses expired subkeys, but none that is revoked or still valid", async () => {
  const key = await generate([{}, { keyExpirationTime: 2 ** 31 }, ...Array(25).fill(EXPIRED)]);
  key.subkeys[2] = await key.subkeys[2].revoke(key.keyPacket);
  const long = bytesOf(key);
  key.subkeys.length = 3;
  expect(hex(dropCertifications(long))).toBe(hex(bytesOf(key)));
});
