import { expect, onTestFinished, test } from "vitest";
import { Verifier } from "../../src/phonebook/crypto/verifier.js";
import { Gate } from "../../src/phonebook/limits/gate.js";
import { createSignature, publicKeyOf, SCHEMES } from "../../src/protocol/base/eddsa.js";

// Few signatures are checked on the main thread, and many on another.
test.each([6, 300])(
  "each of %i signatures that come at once gets its own verdict",
  async (count) => {
    const verifier = new Verifier(new Gate(false));
    onTestFinished(() => verifier.close());
    const [seed, message] = [Buffer.alloc(32, 7), Buffer.from("::1")];
    const signers = SCHEMES.map((scheme) => ({
      key: { scheme, key: publicKeyOf(scheme, seed) },
      signature: createSignature(scheme, seed, message),
    }));
    const expected = Array.from({ length: count }, (_, index) => index % 3 !== 0);
    const verdicts = expected.map((isSigned, index) => {
      const { key, signature } = signers[index % signers.length];
      return verifier.verify("::1", key, isSigned ? message : Buffer.from("::2"), signature);
    });
    expect(await Promise.all(verdicts)).toEqual(expected);
  },
);
