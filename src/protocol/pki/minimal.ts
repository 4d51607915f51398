import { dearmor } from "./armor.js";
import { keyIdOf, readCertificate } from "./certificate.js";
import { type Packet, Tag } from "./packets.js";
import { signatureFieldsOf } from "./signature-packet.js";

/** The most that is read of an export in order to shorten it. */
export const MAX_EXPORT_BYTES = 4 * 2 ** 20;

/** The four kinds of certification, one over the key alone, and the withdrawal of any of them. */
const CERTIFICATIONS = [0x10, 0x11, 0x12, 0x13, 0x1f, 0x30];

/**
 * An OpenPGP public key, binary or armoured, as a binary one without other people's
 * certifications. All else stays byte for byte, a designated revoker's revocation included.
 */
export function dropCertifications(file: Uint8Array): Uint8Array {
  const content = dearmor(file);
  const { primary, packets, fingerprint } = readCertificate(content);
  const keyId = keyIdOf(fingerprint);
  const kept = new Uint8Array(content.length);
  let [start, length] = [0, 0];
  for (const packet of [primary, ...packets]) {
    // Trust packets are a keyring's private notes on the packet before them.
    if (packet.tag !== Tag.trust && !isCertificationByOther(packet, keyId)) {
      kept.set(content.subarray(start, packet.end), length);
      length += packet.end - start;
    }
    start = packet.end;
  }
  kept.set(content.subarray(start), length);
  return kept.slice(0, length + content.length - start);
}

function isCertificationByOther(packet: Packet, keyId: string): boolean {
  // Version 3 is older than Ed25519 keys, so such a signature is someone else's.
  const [version, , oldType = 0] = packet.body;
  if (packet.tag === Tag.signature && version === 3) return CERTIFICATIONS.includes(oldType);
  const fields = signatureFieldsOf(packet);
  if (!fields || !CERTIFICATIONS.includes(fields.type)) return false;
  return fields.issuers.length > 0 && !fields.issuers.includes(keyId);
}
