// Verifies a key's self-signatures with OpenPGP.js, and summarizes the key from the valid ones.

import { config, enums, PublicKeyPacket, SignaturePacket } from "openpgp";
import { NO_BYTES, toHex } from "../base/bytes.js";
import {
  type Certificate,
  fingerprintOf,
  hashedFormOfKey,
  keyIdOf,
  readCertificate,
  userIdsOf,
} from "./format/certificate.js";
import { Tag } from "./format/packets.js";
import { isByAnotherKey, type Part, partsOf } from "./format/parts.js";
import {
  canonicalSignature,
  Field,
  fieldOf,
  isIntact,
  REVOCATION_TYPES,
  readSignature,
  type SignatureFields,
} from "./format/signature-fields.js";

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
  /** In canonical form, whatever was done to it on its way here. */
  part: Part;
  /** Whether gpg would accept it in the form that it came in. */
  isIntact: boolean;
  /** For a subkey's binding. In a back-signature the subkey agrees to it, as one that signs must. */
  binding?: "back-signed" | "lacks-back-signature" | "one-sided";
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
const STRONG_HASHES = [Hash.sha256, Hash.sha384, Hash.sha512, Hash.sha3_256, Hash.sha3_512];

const SIGNS_DATA = 0x02;
/** Bounds the work on a binding that a stranger has stuffed with them. */
const MAX_BACK_SIGNATURES = 2;

/** Verifies every signature. OpenPGP.js's `readKey` verifies none. */
export function selfSignaturesOf(certificate: Certificate): Promise<SelfSignature[]> {
  return verifyParts(certificate, partsOf(certificate.packets));
}

export async function verifyParts(key: Certificate, parts: Part[]): Promise<SelfSignature[]> {
  const primary = await readKeyPacket(key.primary.body);
  const found: SelfSignature[] = [];
  // Other people's certifications and plain junk are allowed; they just count for nothing.
  for (const part of parts.filter((candidate) => !isByAnotherKey(candidate, key))) {
    const signature = await verifyPart(key, primary, part).catch(() => undefined);
    if (signature) found.push(signature);
  }
  return found;
}

async function verifyPart(
  key: Certificate,
  primary: PublicKeyPacket,
  { component, signature }: Part,
): Promise<SelfSignature | undefined> {
  const fields = readSignature(signature);
  const subject = (component && SUBJECTS[component.tag]) ?? "key";
  if (!TYPES[subject].includes(fields.type)) return undefined;

  // Raw bytes stand in for parsed packets: a subkey may use an algorithm that OpenPGP.js does not
  // know, and a user ID need not be UTF-8.
  const body = component?.body ?? NO_BYTES;
  const raw = { write: () => body, writeForHash: (v: number) => hashedFormOfKey(body, v) };
  const signed = {
    key: primary,
    bind: raw,
    [subject === "userId" ? "userID" : "userAttribute"]: raw,
  };
  const { keyExpirationTime } = await verify(canonicalSignature(fields, key), primary, signed);

  const isBinding = fields.type === Type.subkeyBinding;
  const back = isBinding ? await backSignatureOf(fields, body, signed) : undefined;
  const signs = isBinding && (fieldOf(fields.hashed, Field.keyFlags)?.[0] ?? 0) & SIGNS_DATA;
  const binding = back ? "back-signed" : signs ? "lacks-back-signature" : "one-sided";
  const unhashedBack = fieldOf(fields.hashed, Field.backSignature) ? undefined : back;
  return {
    id: `${subject} ${toHex(body)} ${toHex(fields.head)}`,
    subject,
    component: toHex(body),
    isRevocation: REVOCATION_TYPES.includes(fields.type),
    isStrong: STRONG_HASHES.includes(fields.hashAlgorithm),
    createdAt: new Date(fields.createdAt * 1000),
    keyLifetimeSeconds: keyExpirationTime || null,
    part: { component, signature: canonicalSignature(fields, key, unhashedBack) },
    isIntact: isIntact(fields, keyIdOf(key.fingerprint)) && binding !== "lacks-back-signature",
    binding: isBinding ? binding : undefined,
  };
}

/** The binding's valid back-signature, in canonical form. */
async function backSignatureOf(
  { hashed, unhashed }: SignatureFields,
  subkey: Uint8Array,
  signed: object,
): Promise<Uint8Array | undefined> {
  const embedded = [...hashed, ...unhashed].filter(({ type }) => type === Field.backSignature);
  for (const { data } of embedded.slice(0, MAX_BACK_SIGNATURES)) {
    const fields = readSignature(data);
    if (fields.type !== Type.keyBinding) continue;
    const body = canonicalSignature(fields, { fingerprint: fingerprintOf(subkey) });
    const verified = readKeyPacket(subkey).then((signer) => verify(body, signer, signed));
    if (await verified.catch(() => undefined)) return body;
  }
  return undefined;
}

/** Throws unless `signer` made the signature. */
async function verify(
  body: Uint8Array,
  signer: PublicKeyPacket,
  signed: object,
): Promise<SignaturePacket> {
  const signature = new SignaturePacket();
  signature.read(body);
  // We ask who signed, not whether to rely on it. So dates, notations and designated revokers,
  // which OpenPGP.js turns down, do not matter. The hashed bytes still cover them.
  signature.revocationKeyClass = null;
  const knownNotations = signature.rawNotations.map(({ name }) => name);
  const anyDate = null as unknown as Date;
  await signature.verify(
    signer,
    signature.signatureType as enums.signature,
    signed,
    anyDate,
    false,
    {
      ...config,
      knownNotations,
    },
  );
  return signature;
}

async function readKeyPacket(body: Uint8Array): Promise<PublicKeyPacket> {
  const packet = new PublicKeyPacket();
  await packet.read(body);
  return packet;
}

/** What a key listing shows, from valid self-signatures alone. */
export interface PkiSummary {
  fingerprint: string;
  algorithm: number;
  createdAt: Date;
  /** The date of the newest self-signature. */
  updatedAt: Date;
  expiresAt: Date | null;
  revoked: boolean;
  userIds: { text: Uint8Array; createdAt: Date; revoked: boolean }[];
}

export async function summarizePki(file: Uint8Array): Promise<PkiSummary> {
  const certificate = readCertificate(file);
  const { fingerprint, createdAt, primary } = certificate;
  const newestFirst = (await selfSignaturesOf(certificate)).sort(
    (a, b) => b.createdAt.getTime() - a.createdAt.getTime(),
  );
  const lifetime = newestFirst.find(describesKey)?.keyLifetimeSeconds;
  return {
    fingerprint,
    algorithm: primary.body[5] ?? 0,
    createdAt,
    updatedAt: newestFirst[0]?.createdAt ?? createdAt,
    expiresAt: lifetime ? new Date(createdAt.getTime() + lifetime * 1000) : null,
    revoked: newestFirst.some(({ subject, isRevocation }) => subject === "key" && isRevocation),
    userIds: userIdsOf(certificate).flatMap(({ body }) => {
      const latest = newestFirst.find((s) => s.subject === "userId" && s.component === toHex(body));
      return latest
        ? { text: body, createdAt: latest.createdAt, revoked: latest.isRevocation }
        : [];
    }),
  };
}

function describesKey({ subject, isRevocation }: SelfSignature): boolean {
  return subject !== "subkey" && !isRevocation;
}
