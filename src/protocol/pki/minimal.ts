import { MAX_FILE_BYTES } from "../base/limits.js";
import { dearmor } from "./format/armor.js";
import { type Certificate, readCertificate } from "./format/certificate.js";
import { readNumber, Tag } from "./format/packets.js";
import { type Content, isByAnotherKey, type Part, partsOf } from "./format/parts.js";
import { Field, fieldOf, readSignature } from "./format/signature-fields.js";
import { isSignedByKey } from "./signed-by-key.js";

/** The most that is read of an export in order to shorten it. */
export const MAX_EXPORT_BYTES = 4 * 2 ** 20;
/** Bounds the verifying that an export full of forgeries causes. */
const MAX_SELF_SIGNATURES = 500;

const OF_USER_ID = [0x10, 0x11, 0x12, 0x13];
/** Those, one over the key alone, and the withdrawal of any of them. */
const CERTIFICATIONS = [...OF_USER_ID, 0x1f, 0x30];
const SUBKEY_BINDING = 0x18;

/**
 * An OpenPGP public key, binary or armoured, as a binary one without other people's
 * certifications. While it is too large for a pki file, replaced self-signatures go too, and then
 * expired subkeys. All else stays byte for byte, a designated revoker's revocation included.
 */
export function dropCertifications(file: Uint8Array): Uint8Array {
  let content = without(dearmor(file), certificationsByOthers);
  for (const spare of [replacedSelfSignatures, expiredSubkeys]) {
    if (content.length > MAX_FILE_BYTES) content = without(content, spare);
  }
  return content;
}

/** `select` gives the bodies of the packets to leave out. */
function without(content: Uint8Array, select: (key: Certificate) => Uint8Array[]): Uint8Array {
  const key = readCertificate(content);
  const dropped = new Set(select(key));
  const kept = new Uint8Array(content.length);
  let [start, length] = [0, 0];
  for (const packet of [key.primary, ...key.packets]) {
    // Trust packets are a keyring's private notes on the packet before them.
    if (packet.tag !== Tag.trust && !dropped.has(packet.body)) {
      kept.set(content.subarray(start, packet.end), length);
      length += packet.end - start;
    }
    start = packet.end;
  }
  kept.set(content.subarray(start), length);
  return kept.slice(0, length + content.length - start);
}

function certificationsByOthers(key: Certificate): Uint8Array[] {
  const isByOther = (part: Part): boolean => {
    // Version 3 is older than Ed25519 keys, so such a signature is someone else's.
    const [version, type = 0, oldType = 0] = part.signature;
    if (version === 3) return CERTIFICATIONS.includes(oldType);
    return CERTIFICATIONS.includes(type) && isByAnotherKey(part, key);
  };
  return partsOf(key.packets)
    .filter(isByOther)
    .map(({ signature }) => signature);
}

function replacedSelfSignatures(key: Certificate): Uint8Array[] {
  return [...bindingsOf(key).values()].flatMap((newestFirst) => newestFirst.slice(1));
}

/** One with any other signature stays, since that may be a revocation. */
function expiredSubkeys(key: Certificate): Uint8Array[] {
  const parts = partsOf(key.packets);
  return [...bindingsOf(key)].flatMap(([subkey, bindings]) => {
    const [newest] = bindings;
    if (subkey.tag !== Tag.subkey || !newest || !hasExpired(subkey, newest)) return [];
    const signatures = parts.filter(({ component }) => component === subkey);
    return signatures.length === bindings.length ? [subkey.body, ...bindings] : [];
  });
}

function hasExpired({ body }: Content, binding: Uint8Array): boolean {
  const field = fieldOf(readSignature(binding).hashed, Field.keyLifetime);
  const lifetime = field ? readNumber(field, 0, 4) : 0;
  return lifetime > 0 && (readNumber(body, 1, 4) + lifetime) * 1000 < Date.now();
}

/** The valid signatures that bind each user ID, photo and subkey to the key, the newest first. */
function bindingsOf(key: Certificate): Map<Content, Uint8Array[]> {
  const age = ({ signature }: Part): number => -readSignature(signature).createdAt;
  const valid = partsOf(key.packets)
    .filter(({ signature }) => [...OF_USER_ID, SUBKEY_BINDING].includes(signature[1] ?? 0))
    .slice(0, MAX_SELF_SIGNATURES)
    .filter((part) => isSignedByKey(part, key))
    .sort((a, b) => age(a) - age(b));
  const bindings = new Map<Content, Uint8Array[]>();
  for (const { component, signature } of valid) {
    if (component) bindings.set(component, [...(bindings.get(component) ?? []), signature]);
  }
  return bindings;
}
