import { concatBytes, equalBytes } from "../base/bytes.js";
import { isRefusal } from "../base/errors.js";
import { MAX_FILE_BYTES } from "../base/limits.js";
import { dearmor } from "./format/armor.js";
import { type Certificate, readCertificate } from "./format/certificate.js";
import { keyBytesOf, layoutOf, startsWithKey } from "./format/layout.js";
import { walkPackets } from "./format/packets.js";
import {
  assembleKey,
  isByAnotherKey,
  partsOf,
  subjectOf,
  withoutCopiesOf,
} from "./format/parts.js";
import { REVOCATION_TYPES } from "./format/signature-fields.js";
import { revocationsAmong } from "./key-index.js";
import { type SelfSignature, selfSignaturesOf, verifyParts } from "./self-signatures.js";
import { rankOf } from "./upload.js";

/** More than a pki file can hold. It bounds the work that an upload of forgeries causes. */
const MAX_REVOCATIONS_CHECKED = 64;

export interface RevocationUpload {
  content: Uint8Array;
  /** A file that starts with the key. Without one, the upload has to bring the key of `ownerKey`. */
  stored: Uint8Array | null;
  ownerKey?: Uint8Array;
}

export interface FoundRevocations {
  fingerprint: string;
  revocations: Uint8Array;
  /** Whether the upload is a revocation certificate, or revokes what the stored file shows as valid. */
  isNews: boolean;
  /** The stored file with the revocations that it lacks, if there are any and they fit. */
  amended?: { content: Uint8Array; rank: number };
}

/** The valid revocations in an upload, whatever their date and whatever else it holds. */
export async function findRevocations(
  upload: RevocationUpload,
): Promise<FoundRevocations | undefined> {
  const read = readUpload(upload);
  if (!read) return undefined;
  const { content, key } = read;
  const candidates = partsOf(walkPackets(content))
    .filter((part) => REVOCATION_TYPES.includes(part.signature[1] ?? 0))
    .filter((part) => !isByAnotherKey(part, key))
    .sort((a, b) => Number(Boolean(a.component)) - Number(Boolean(b.component)));
  const offered = await verifyParts(key, candidates.slice(0, MAX_REVOCATIONS_CHECKED));
  const revocations = revocationsAmong(offered, key);
  if (!revocations) return undefined;
  const found = { fingerprint: key.fingerprint, revocations };
  if (!upload.stored) return { ...found, isNews: offered.some((s) => s.subject === "key") };

  const held = await selfSignaturesOf(key);
  const missing = offered.filter((revocation) => isMissing(revocation, held));
  if (missing.length === 0) return { ...found, isNews: !startsWithKey(content) };
  const amended = amend(upload.stored, key, missing);
  const rank = rankOf([...held, ...missing]);
  const fits = amended.length <= MAX_FILE_BYTES;
  return { ...found, isNews: true, amended: fits ? { content: amended, rank } : undefined };
}

function readUpload(upload: RevocationUpload): { content: Uint8Array; key: Certificate } | null {
  try {
    const content = dearmor(upload.content);
    const key = readCertificate(upload.stored ?? content);
    const isOwners = !upload.ownerKey || equalBytes(key.ownerKey, upload.ownerKey);
    // The sender has to hear that they gave away a secret key.
    return isOwners && !layoutOf(content).hasSecretKey ? { content, key } : null;
  } catch (error) {
    if (isRefusal(error)) return null;
    throw error;
  }
}

function isMissing(revocation: SelfSignature, held: SelfSignature[]): boolean {
  const related = held.filter(({ part }) => subjectOf(part) === subjectOf(revocation.part));
  if (related.some(({ id, isIntact }) => id === revocation.id && isIntact)) return false;
  if (revocation.subject === "key") return true;
  // What the owner has removed from the file, or has signed again since, stays as it is.
  const isLatest = related.every(({ createdAt }) => createdAt <= revocation.createdAt);
  return related.length > 0 && (revocation.subject === "subkey" || isLatest);
}

function amend(stored: Uint8Array, key: Certificate, missing: SelfSignature[]): Uint8Array {
  const added = missing.map(({ part }) => part);
  const parts = [...withoutCopiesOf(added, partsOf(key.packets)), ...added];
  return concatBytes(assembleKey(key, parts), stored.subarray(keyBytesOf(stored).length));
}
