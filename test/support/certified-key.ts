import { walkPackets } from "../../src/protocol/pki/format/packets.js";
import { concat, fixture } from "./files.js";

export const CERTIFIED = fixture("tried/certified-key.gpg");
export const CERTIFIED_MINIMAL = fixture("tried/certified-key-minimal.gpg");

export const framedPackets = (bytes) =>
  walkPackets(bytes).map(({ end }, index, all) =>
    Buffer.from(bytes.subarray(all[index - 1]?.end ?? 0, end)),
  );

const CERTIFICATIONS = concat(
  ...framedPackets(CERTIFIED).filter((packet) => !CERTIFIED_MINIMAL.includes(packet)),
);

/** A key with about `bytes` of other people's certifications on its first user ID. */
export function withCertifications(key, bytes) {
  const [primary, userId, ...rest] = framedPackets(key);
  const copies = Array(Math.ceil(bytes / CERTIFICATIONS.length)).fill(CERTIFICATIONS);
  return concat(primary, userId, ...copies, ...rest);
}

export const armored = (bytes) =>
  `-----BEGIN PGP PUBLIC KEY BLOCK-----\n\n${Buffer.from(bytes).toString("base64").replace(/.{64}/g, "$&\n")}\n-----END PGP PUBLIC KEY BLOCK-----\n`;
