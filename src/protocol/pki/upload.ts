// pki/ has the rules for a name's OpenPGP key: which uploads are accepted (this file), what its
// self-signatures say, and which revocations are kept. Only signatures that verify count, and an
// unsigned upload can never take the file back to an older state.

import { equalBytes, toHex } from "../base/bytes.js";
import { DensysError, type Refusal } from "../base/errors.js";
import { checkSize } from "../records/files.js";
import { dearmor } from "./format/armor.js";
import { type Certificate, invalidPki, readCertificate } from "./format/certificate.js";
import { layoutOf } from "./format/layout.js";
import { type KeyIndex, keyIndexOf } from "./key-index.js";
import { type SelfSignature, selfSignaturesOf } from "./self-signatures.js";

export interface PkiUpload {
  content: Uint8Array;
  ownerKey: Uint8Array;
  signed: boolean;
  stored: Uint8Array | null;
  /** When the owner last deleted the file or signed an upload. */
  signedAt: Date | null;
}

export interface AcceptedPki {
  content: Uint8Array;
  fingerprint: string;
  /** Among copies of one key under several names, a lookup counts as a use of the highest. */
  rank: number;
  /** Spares the keyserver a second verification of the file. */
  index: KeyIndex;
}

/** Applies every rule on pki content, and returns what to store. */
export async function checkPkiUpload(upload: PkiUpload): Promise<AcceptedPki> {
  const content = upload.signed ? upload.content : dearmor(upload.content);
  checkSize(content, "pki");
  const certificate = readCertificate(content);
  if (!equalBytes(certificate.ownerKey, upload.ownerKey)) {
    throw invalidPki(
      `has the primary key ${toHex(certificate.ownerKey)}, but the name's owner key is ${toHex(upload.ownerKey)}; export that key, or first hand the name to this one (densys import, then densys rotate)`,
    );
  }
  const isOwnersChoice = upload.signed || (upload.stored && equalBytes(content, upload.stored));
  if (!isOwnersChoice) checkSingleKey(content);
  const signatures = await selfSignaturesOf(certificate);
  if (!signatures.some((s) => s.subject === "userId" && s.isStrong && !s.isRevocation)) {
    throw invalidPki("has no user ID validly self-signed with SHA-256 or stronger; add one");
  }
  if (!isOwnersChoice) await checkNewerExport(certificate, signatures, upload);
  return {
    content,
    fingerprint: certificate.fingerprint,
    rank: rankOf(signatures),
    index: keyIndexOf(certificate, signatures),
  };
}

/**
 * Guesses which copy is the owner's latest, as opposed to a stranger's old or pruned one: a key
 * revocation counts most, then other revocations, then the newest self-signature, then the number
 * of signed parts.
 */
export function rankOf(signatures: SelfSignature[]): number {
  const parts = (list: SelfSignature[]): number => new Set(list.map((s) => s.component)).size;
  const revocations = signatures.filter(({ isRevocation }) => isRevocation);
  const revoked = revocations.some(({ subject }) => subject === "key") ? 1 : 0;
  const newest = Math.max(...signatures.map(({ createdAt }) => createdAt.getTime() / 1000));
  return revoked * 2 ** 48 + parts(revocations) * 2 ** 40 + newest * 2 ** 8 + parts(signatures);
}

function checkSingleKey(content: Uint8Array): void {
  const { hasSecondKey, hasCompressed } = layoutOf(content);
  if (hasSecondKey) throw invalidPki(`has a second primary key; export one key, or ${SIGN_IT}`);
  if (hasCompressed) throw invalidPki(`has a compressed packet; remove it, or ${SIGN_IT}`);
}

/** Anyone can send an unsigned upload, so it has to show that the owner made it more recently. */
async function checkNewerExport(
  certificate: Certificate,
  offered: SelfSignature[],
  { stored, signedAt }: PkiUpload,
): Promise<void> {
  const storedCertificate = stored && readCertificate(stored);
  const kept = storedCertificate ? await selfSignaturesOf(storedCertificate) : [];
  const fresh = offered.filter(({ id }) => !kept.some((old) => old.id === id));
  if (
    stored &&
    offered.some((s) => !s.isIntact && kept.every((old) => old.isIntact || old.id !== s.id))
  ) {
    throw notNewer("has a self-signature that was tampered with");
  }

  if (storedCertificate) {
    if (storedCertificate.fingerprint !== certificate.fingerprint) {
      throw notNewer("has another primary key packet than the stored one");
    }
    for (const old of kept) {
      if (offered.some(({ id }) => id === old.id)) continue;
      if (old.isRevocation) throw notNewer("drops a revocation that the stored one has");
      if (!offered.some((signature) => supersedes(signature, old))) {
        throw notNewer("drops a self-signature that the stored one has");
      }
    }
    const isLatest = (s: SelfSignature): boolean =>
      kept.every((old) => s.createdAt >= old.createdAt);
    if (!fresh.some((s) => isLatest(s) || (s.subject === "key" && s.isRevocation))) {
      throw notNewer("has no self-signature newer than the stored one's");
    }
  }
  if (signedAt && !fresh.some(({ createdAt }) => createdAt > signedAt)) {
    throw notNewer(
      `has no self-signature later than the owner's last signed change to pki (${signedAt.toISOString()})`,
    );
  }
}

function supersedes(signature: SelfSignature, old: SelfSignature): boolean {
  return (
    signature.subject === old.subject &&
    signature.component === old.component &&
    signature.createdAt > old.createdAt
  );
}

const SIGN_IT =
  "send it signed: POST the owner key's 64-byte signature followed by the binary export, or run densys put NAME pki FILE";

function notNewer(fault: string): Refusal {
  return new DensysError("pki_not_newer", `this unsigned pki upload ${fault}; ${SIGN_IT}`);
}
