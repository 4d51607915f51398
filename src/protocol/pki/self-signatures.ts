import { config, enums, PublicKeyPacket, SignaturePacket } from "openpgp";
import { NO_BYTES, toHex } from "../bytes.js";
import { type Certificate, hashedFormOfKey } from "./certificate.js";
import { type Packet, Tag } from "./packets.js";

/** A signature that the primary key really made over a part of its own certificate. */
export interface SelfSignature {
  /** The signed fields alone, so that new framing or unhashed subpackets make no new signature. */
  id: string;
  subject: "key" | "userId" | "userAttribute" | "subkey";
  /** The body of the packet that was signed, in hex. Empty for the key itself. */
  component: string;
  isRevocation: boolean;
  /** Whether the hash is SHA-256 or stronger. */
  isStrong: boolean;
  createdAt: Date;
  /** How long after its creation the key that this signature describes expires, if ever. */
  keyLifetimeSeconds: number | null;
}

const { signature: Type, hash: Hash } = enums;

const SUBJECTS: Partial<Record<number, SelfSignature["subject"]>> = {
  [Tag.userId]: "userId",
  [Tag.userAttribute]: "userAttribute",
  [Tag.subkey]: "subkey",
};
const CERTIFICATIONS = [
  Type.certGeneric,
  Type.certPersona,
  Type.certCasual,
  Type.certPositive,
  Type.certRevocation,
];
const TYPES: Record<SelfSignature["subject"], enums.signature[]> = {
  key: [Type.key, Type.keyRevocation],
  subkey: [Type.subkeyBinding, Type.subkeyRevocation],
  userId: CERTIFICATIONS,
  userAttribute: CERTIFICATIONS,
};
const REVOCATIONS = [Type.keyRevocation, Type.subkeyRevocation, Type.certRevocation];
const STRONG_HASHES = [Hash.sha256, Hash.sha384, Hash.sha512, Hash.sha3_256, Hash.sha3_512];

/** Verifies every signature. OpenPGP.js's `readKey` verifies none. */
export async function selfSignaturesOf(certificate: Certificate): Promise<SelfSignature[]> {
  const primary = new PublicKeyPacket();
  await primary.read(certificate.primary.body);
  const found: SelfSignature[] = [];
  let component: Packet | undefined;
  for (const packet of certificate.packets) {
    if (SUBJECTS[packet.tag]) component = packet;
    if (packet.tag !== Tag.signature) continue;
    // Other people's certifications and plain junk are allowed; they just count for nothing.
    const signature = await verify(primary, component, packet).catch(() => undefined);
    if (signature) found.push(signature);
  }
  return found;
}

async function verify(
  primary: PublicKeyPacket,
  lastComponent: Packet | undefined,
  packet: Packet,
): Promise<SelfSignature | undefined> {
  const signature = new SignaturePacket();
  signature.read(packet.body);
  const { signatureType: type, hashAlgorithm, created, signatureData } = signature;
  if (type === null || hashAlgorithm === null || !created || !signatureData) return undefined;

  // A revocation certificate that was simply appended stands after the last subkey.
  const component = TYPES.key.includes(type) ? undefined : lastComponent;
  const subject = (component && SUBJECTS[component.tag]) ?? "key";
  if (!TYPES[subject].includes(type)) return undefined;

  // Raw bytes stand in for parsed packets: a subkey may use an algorithm that OpenPGP.js does not
  // know, and a user ID need not be UTF-8.
  const body = component?.body ?? NO_BYTES;
  const raw = { write: () => body, writeForHash: (v: number) => hashedFormOfKey(body, v) };
  const signed = {
    key: primary,
    bind: raw,
    [subject === "userId" ? "userID" : "userAttribute"]: raw,
  };
  // We ask who signed, not whether to rely on it. So dates, notations and designated revokers,
  // which OpenPGP.js turns down, do not matter. The hashed bytes still cover them.
  signature.revocationKeyClass = null;
  const knownNotations = signature.rawNotations.map(({ name }) => name);
  const anyDate = null as unknown as Date;
  await signature.verify(primary, type, signed, anyDate, false, {
    ...config,
    knownNotations,
  });

  return {
    id: `${subject} ${toHex(body)} ${toHex(signatureData)}`,
    subject,
    component: toHex(body),
    isRevocation: REVOCATIONS.includes(type),
    isStrong: STRONG_HASHES.includes(hashAlgorithm),
    createdAt: created,
    keyLifetimeSeconds: signature.keyExpirationTime || null,
  };
}
