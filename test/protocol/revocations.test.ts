import * as openpgp from "openpgp";
import { expect, test } from "vitest";
import { framePacket, walkPackets } from "../../src/protocol/pki/format/packets.js";
import { findRevocations } from "../../src/protocol/pki/revocation-upload.js";
import { mergeRevocations } from "../../src/protocol/pki/revocations.js";
import { concat, fixture, hex } from "../support/files.js";

test("a thief's revocations, which gpg ignores, neither crowd out the owner's nor pile up", async () => {
  const created = Date.now() - 3_600_000;
  const options = { userIDs: [{ name: "T" }], date: new Date(created), format: "object" };
  const { privateKey, publicKey } = await openpgp.generateKey(options);
  const key = privateKey.keyPacket;
  const revoke = async (time) => {
    const signature = Object.assign(new openpgp.SignaturePacket(), {
      signatureType: openpgp.enums.signature.keyRevocation,
      publicKeyAlgorithm: key.algorithm,
      hashAlgorithm: openpgp.enums.hash.sha512,
    });
    await signature.sign(key, { key }, new Date(time), false, openpgp.config);
    const content = framePacket(2, signature.write());
    return (await findRevocations({ content, stored: publicKey.write() })).revocations;
  };
  const owners = await revoke(Date.now());
  let kept;
  for (let round = 0; round < 12; round++) {
    // gpg ignores a signature that is older than its key.
    kept = mergeRevocations(kept?.packets, round === 6 ? owners : await revoke(created - 5000));
  }
  expect(walkPackets(kept.packets)).toHaveLength(5);
  expect(hex(walkPackets(kept.keyRevocation)[0].body)).toBe(hex(walkPackets(owners)[1].body));
});

test("a forged revocation, or one of another key, counts for nothing", async () => {
  const content = framePacket(2, walkPackets(fixture("pki/revoked.gpg"))[1].body);
  const stored = fixture("pki/alice.gpg");
  expect(await findRevocations({ content, stored })).toMatchObject({ isNews: true });
  const forged = concat(content.subarray(0, -1), [content.at(-1) ^ 1]);
  expect(await findRevocations({ content: forged, stored })).toBeUndefined();
  expect(await findRevocations({ content, stored: fixture("pki/expired.gpg") })).toBeUndefined();
});
