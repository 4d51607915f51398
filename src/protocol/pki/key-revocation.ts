import { concatBytes } from "../base/bytes.js";
import { dearmor } from "./format/armor.js";
import type { Certificate } from "./format/certificate.js";
import { type Packet, Tag, walkPackets } from "./format/packets.js";
import { KEY_REVOCATION, readSignature } from "./format/signature-fields.js";
import { isSignedByKey } from "./signed-by-key.js";

/** The first packet of `bytes`, with its framing, in which the key really revokes itself. */
export function keyRevocationIn(
  certificate: Certificate,
  bytes: Uint8Array,
): Uint8Array | undefined {
  return framedPackets(bytes).find(
    ({ packet }) =>
      isKeyRevocation(packet) &&
      isSignedByKey({ component: undefined, signature: packet.body }, certificate),
  )?.framed;
}

/**
 * The packets of a revocation certificate: binary, armoured, or as gpg keeps it in
 * openpgp-revocs.d. Nothing for any other file. Without their key, they cannot be verified.
 */
export function loneRevocationOf(file: Uint8Array): Uint8Array | undefined {
  const packets = framedPackets(dearmor(file));
  const isLone = packets.length > 0 && packets.every(({ packet }) => isKeyRevocation(packet));
  return isLone ? concatBytes(...packets.map(({ framed }) => framed)) : undefined;
}

function isKeyRevocation({ tag, body }: Packet): boolean {
  if (tag !== Tag.signature) return false;
  const { version, type, tail } = readSignature(body);
  return (version === 4 || version === 6) && type === KEY_REVOCATION && tail.length > 0;
}

function framedPackets(bytes: Uint8Array): { packet: Packet; framed: Uint8Array }[] {
  return walkPackets(bytes).map((packet, index, all) => ({
    packet,
    framed: bytes.subarray(all[index - 1]?.end ?? 0, packet.end),
  }));
}
