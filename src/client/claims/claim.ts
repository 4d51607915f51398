// What a server says about a name, parsed from the schema's messages. Nothing in this folder is
// believed yet: a claim is only known to be well formed, and after `checkProofs` to agree with itself.

import { type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";
import type { GetResponse } from "../../../gen/densys/v1/phonebook_pb.js";
import type { Proof as WireProof, Record as WireRecord } from "../../../gen/densys/v1/record_pb.js";
import { equalBytes } from "../../protocol/base/bytes.js";
import { isOwnerKey, type PublicKey, verifySignature } from "../../protocol/base/eddsa.js";
import { KEY_BYTES, MAX_FILE_BYTES, REGISTRATION_ID_BYTES } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import { type FoldedName, tryFoldName } from "../../protocol/names/name.js";
import { FILE_NAMES, type FileName, type Proof } from "../../protocol/records/files.js";
import { parseGua } from "../../protocol/records/gua.js";
import { fromWire, WIRE_PROOF_OPERATIONS, WIRE_SCHEMES } from "../../protocol/records/wire.js";
import { keyFingerprint } from "../../protocol/signing/fingerprint.js";
import { type Change, encodeStatement } from "../../protocol/signing/statement.js";
import { revocationOf } from "./openpgp-key.js";
import { TrustError, type TrustProblem } from "./trust-error.js";

export interface ResolvedFile {
  content: Uint8Array;
  /** Whether the pinned owner key signed exactly this. If not, it is the server's word. */
  verified: boolean;
  /** Present if a rotation took away a proof that this client had checked. A thief may have made it. */
  signedEarlier?: true;
  /** Present if this is `pki` and its key has revoked itself. The signature was checked here. */
  revoked?: true;
  /** That signature, for `gpg --import`. `content` need not hold it. */
  revocation?: Uint8Array;
}

export interface LogStanding {
  /** Whether the name's keys, and `pki` if it was read, are its latest record in the server's log. */
  logged: boolean;
  /** How many of the policy's witnesses signed that log. 0 if the answer is not logged. */
  witnesses: number;
}

export type FetchedFile = ResolvedFile & LogStanding;

/** A name whose owner key is the pinned one, or follows from it by signed rotations and recoveries. */
export interface Resolved extends LogStanding {
  /** The folded name. */
  name: string;
  displayName: string;
  registrationId: Uint8Array;
  revision: number;
  owner: PublicKey;
  /** Of the signing key and the encryption key together, for people to compare. */
  fingerprint: string;
  /** The name's recovery key. Unless it is `pinned`, this client will not follow its recoveries. */
  recovery?: { key: Uint8Array; pinned: boolean };
  files: { key: ResolvedFile; pki?: ResolvedFile; gua?: ResolvedFile };
  /** The address in `files.gua`, in canonical spelling. */
  address?: string;
  // The fields below are unsigned.
  locked: boolean;
  createdAt: Date;
  expiresAt: Date;
  /** Present while a bare rotation can be undone. */
  undo?: { previousKey: Uint8Array; deadline: Date };
  dnsName?: string;
}

export interface ClaimedFile {
  content: Uint8Array;
  proof: Proof | undefined;
  /** The key's revocation of itself. Its signature is verified as the claim is parsed. */
  revocation?: Uint8Array;
  /** From the pin, once the claim has been checked. */
  signedEarlier?: true;
}

/** What the server says about a name. A file is null if it is absent, and left out if not asked. */
export interface Claim {
  name: FoldedName;
  registrationId: Uint8Array;
  revision: number;
  owner: PublicKey;
  /** `pinned` comes from the pin, once the claim has been checked. */
  recovery: { key: Uint8Array | null; counter: number; pinned?: boolean };
  files: Partial<Record<FileName, ClaimedFile | null>>;
  /** Present once the claim has been found in the log. */
  witnesses?: number;
}

export function claimOfRecord(name: FoldedName, record: WireRecord | undefined): Claim {
  if (!record?.key) throw malformed(name, "has no key file");
  if (record.name !== name || tryFoldName(record.displayName) !== name) {
    const other = record.name === name ? record.displayName : record.name;
    throw new TrustError(
      name,
      "wrong_name",
      `asked for ${quote(name)}, the server answered with ${quote(other)}`,
    );
  }
  const files: Claim["files"] = {};
  for (const file of FILE_NAMES)
    files[file] = record[file] ? claimedFile(name, record[file]) : null;
  return claim(name, { ...record, ownerKey: record.key.content.subarray(0, KEY_BYTES) }, files);
}

export function claimOfFile(name: FoldedName, file: FileName, response: GetResponse): Claim {
  if (file === "key" && !equalBytes(response.content.subarray(0, KEY_BYTES), response.ownerKey)) {
    throw malformed(name, "has a key file that does not start with the owner key");
  }
  return claim(name, response, { [file]: claimedFile(name, response) });
}

/** For a claim whose proofs have been checked. */
export function resolvedFile(file: ClaimedFile): ResolvedFile {
  const { content, proof, revocation, signedEarlier } = file;
  return {
    content,
    verified: proof !== undefined,
    ...(signedEarlier && { signedEarlier }),
    ...(revocation && { revoked: true, revocation }),
  };
}

/** `logged` and `witnesses` are not enumerable, so that the file stays equal to the one that `resolve` gives. */
export function fetchedFile(checked: Claim, file: FileName): FetchedFile {
  const { logged, witnesses } = logStandingOf(checked);
  return Object.defineProperties(resolvedFile(checked.files[file] as ClaimedFile) as FetchedFile, {
    logged: { value: logged },
    witnesses: { value: witnesses },
  });
}

function logStandingOf({ witnesses }: Claim): LogStanding {
  return { logged: witnesses !== undefined, witnesses: witnesses ?? 0 };
}

export function resolvedOf(checked: Claim, record: WireRecord): Resolved {
  const { files, recovery, ...claimed } = checked;
  return {
    ...claimed,
    ...logStandingOf(checked),
    fingerprint: keyFingerprint(claimed.owner.scheme, (files.key as ClaimedFile).content),
    ...(recovery.key && { recovery: { key: recovery.key, pinned: recovery.pinned === true } }),
    displayName: record.displayName,
    files: {
      key: resolvedFile(files.key as ClaimedFile),
      ...(files.pki && { pki: resolvedFile(files.pki) }),
      ...(files.gua && { gua: resolvedFile(files.gua) }),
    },
    address: files.gua ? parseGua(files.gua.content).address : undefined,
    locked: record.locked,
    createdAt: dateOf(record.createTime),
    expiresAt: dateOf(record.expireTime),
    undo: record.undo && {
      previousKey: record.undo.previousKey,
      deadline: dateOf(record.undo.deadline),
    },
    dnsName: record.dnsName || undefined,
  };
}

export function malformed(name: string, fault: string): TrustError {
  return new TrustError(
    name,
    "forged",
    `the server's answer for ${quote(name)} ${fault}; do not use it`,
  );
}

function claim(
  name: FoldedName,
  wire: Pick<
    GetResponse,
    | "registrationId"
    | "revision"
    | "ownerKey"
    | "scheme"
    | "pkiRevocation"
    | "recoveryKey"
    | "recoveryCounter"
  >,
  files: Claim["files"],
): Claim {
  const { registrationId, ownerKey: key } = wire;
  const scheme = fromWire(WIRE_SCHEMES, wire.scheme);
  if (!scheme || key.length !== KEY_BYTES || registrationId.length !== REGISTRATION_ID_BYTES) {
    throw malformed(name, "lacks a valid owner key or registration id");
  }
  const counter = wire.recoveryCounter === 0n ? 0 : revisionOf(name, wire.recoveryCounter);
  const recoveryKey = wire.recoveryKey.length > 0 ? wire.recoveryKey : null;
  if (recoveryKey && (recoveryKey.length !== KEY_BYTES || counter === 0)) {
    throw malformed(name, "has a malformed recovery key");
  }
  const { pki } = files;
  const revocation = pki && revocationOf(key, pki.content, wire.pkiRevocation);
  return {
    name,
    registrationId,
    revision: revisionOf(name, wire.revision),
    owner: { scheme, key },
    recovery: { key: recoveryKey, counter },
    files: revocation ? { ...files, pki: { ...pki, revocation } } : files,
  };
}

function claimedFile(
  name: string,
  { content, proof }: { content: Uint8Array; proof?: WireProof },
): ClaimedFile {
  if (content.length > MAX_FILE_BYTES) throw malformed(name, "has an oversized file");
  if (!proof) return { content, proof };
  const operation = fromWire(WIRE_PROOF_OPERATIONS, proof.operation);
  if (!operation) throw malformed(name, "has a proof of an unknown kind");
  return {
    content,
    proof: { operation, revision: revisionOf(name, proof.revision), signature: proof.signature },
  };
}

export function revisionOf(name: string, revision: bigint): number {
  if (revision >= 1n && revision < Number.MAX_SAFE_INTEGER) return Number(revision);
  throw malformed(name, "has an impossible revision");
}

export function dateOf(timestamp: Timestamp | undefined): Date {
  const date = timestamp && timestampDate(timestamp);
  return date && !Number.isNaN(date.getTime()) ? date : new Date(0);
}

/** Throws unless each file's proof is by the claimed owner key. `Densys.trust` cannot waive this. */
export function checkProofs(claim: Claim): void {
  const { name, owner, files } = claim;
  if (!isOwnerKey(owner.key)) throw malformed(name, "has an invalid owner key");
  for (const file of FILE_NAMES) {
    if (files[file] && !hasTrueProofOrNone(claim, file, files[file])) {
      throw malformed(
        name,
        `has a false proof for ${file}: the file is altered, or another name's`,
      );
    }
  }
  try {
    if (files.gua) parseGua(files.gua.content);
  } catch {
    throw malformed(name, "has a gua file without an address");
  }
}

function hasTrueProofOrNone(
  claim: Claim,
  file: FileName,
  { content, proof }: ClaimedFile,
): boolean {
  if (!proof) return true;
  const { operation, revision, signature } = proof;
  if (revision > claim.revision || (operation === "rotate" && file !== "key")) return false;
  const change: Change =
    operation === "put"
      ? { operation, file, content }
      : { operation, scheme: claim.owner.scheme, content };
  return verifySignature(claim.owner, encodeStatement({ ...claim, revision }, change), signature);
}

/** For a claim that may be honest, so that the user can accept it once its owner has confirmed it. */
export function distrust(claim: Claim, problem: TrustProblem, fault: string): TrustError {
  const { name, owner, files, recovery } = claim;
  return new TrustError(name, problem, `${quote(name)} ${fault}; ask its owner`, owner.key, {
    fingerprint: files.key ? keyFingerprint(owner.scheme, files.key.content) : undefined,
    recoveryKey: problem === "recovery_key_swapped" ? recovery.key : undefined,
  });
}
