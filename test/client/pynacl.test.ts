import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import {
  Identity,
  open,
  seal,
  sign,
  signDetached,
  verify,
  verifyDetached,
} from "../../src/client/index.js";
import { concat, hex, text, unhex } from "../support/files.js";
import { succeed } from "../support/processes.js";
import { describeWith, PYTHON } from "../support/tools.js";

/** Evaluates a PyNaCl expression over byte strings. */
async function pynacl(expression, values) {
  const program = `
import json, sys
from nacl.public import *
from nacl.signing import *
globals().update({name: bytes.fromhex(value) for name, value in json.load(sys.stdin).items()})
sys.stdout.buffer.write(bytes(${expression}))`;
  const input = JSON.stringify(
    Object.fromEntries(Object.entries(values).map(([name, bytes]) => [name, hex(bytes)])),
  );
  return (await succeed([PYTHON, "-c", program], { input })).bytes;
}

describeWith(["python"], "with PyNaCl", () => {
  const identity = Identity.generate();
  const keys = { seed: identity.seed, secret: identity.encryptionSecret, file: identity.keyFile };

  test.each([0, 1, 100_000])("signatures of %i bytes are the same bytes", async (length) => {
    const message = randomBytes(length);
    const theirs = await pynacl("SigningKey(seed).sign(message)", { ...keys, message });
    expect([hex(sign(identity, message)), hex(signDetached(identity, message))]).toEqual([
      hex(theirs),
      hex(theirs.subarray(0, 64)),
    ]);
    expect(hex(verify(identity.publicKey, theirs))).toBe(hex(message));
    expect(
      await pynacl("VerifyKey(file[:32]).verify(signed)", {
        ...keys,
        signed: sign(identity, message),
      }),
    ).toEqual(message);
  });

  test.each([
    ["the second key", 64, "PublicKey(file[32:])", "PrivateKey(secret)"],
    [
      "the converted signing key",
      32,
      "VerifyKey(file[:32]).to_curve25519_public_key()",
      "SigningKey(seed).to_curve25519_private_key()",
    ],
  ])("boxes to %s open on both sides", async (_which, length, publicKey, privateKey) => {
    for (const message of [randomBytes(0), randomBytes(5000)]) {
      const box = seal(identity.keyFile.subarray(0, length), message);
      expect(await pynacl(`SealedBox(${privateKey}).decrypt(box)`, { ...keys, box })).toEqual(
        message,
      );
      expect(
        hex(
          open(
            identity,
            await pynacl(`SealedBox(${publicKey}).encrypt(message)`, { ...keys, message }),
          ),
        ),
      ).toBe(hex(message));
    }
  });
});

test.each(["ed25519", "eddsa-blake2b"])("%s messages that were changed are refused", (scheme) => {
  const [identity, stranger] = [Identity.generate(scheme), Identity.generate(scheme)];
  expect(text(verifyDetached(identity.publicKey, "hi", signDetached(identity, "hi")))).toBe("hi");
  for (const signed of [concat(sign(identity, "hi"), "!"), sign(stranger, "hi"), unhex("00")]) {
    expect(() => verify(identity.publicKey, signed)).toThrow(/does not match/);
  }
  for (const keyFile of [identity.publicKey.key, concat(identity.keyFile, "more")]) {
    const box = seal(keyFile, "hi");
    expect(text(open([stranger, identity], box))).toBe("hi");
    for (const broken of [box.subarray(0, -1), box.subarray(0, 5)])
      expect(() => open(identity, broken)).toThrow(/does not open/);
  }
});

test("sealing refuses half a key and an unsafe one", () => {
  const { keyFile, publicKey } = Identity.generate();
  expect(() => seal(keyFile.subarray(0, 40), "hi")).toThrow(/only 8/);
  expect(() => seal(concat(publicKey.key, Buffer.alloc(32)), "hi")).toThrow(/not a safe/);
});

test("sign refuses a message that is a change request", () => {
  expect(() => sign(Identity.generate(), "densys.v1 signed change request\n...")).toThrow(
    /would authorize/,
  );
});
