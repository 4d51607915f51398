import { type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";
import type { GetResponse } from "../../gen/densys/v1/phonebook_pb.js";
import type {
  KeyChange as WireKeyChange,
  Proof as WireProof,
  Record as WireRecord,
} from "../../gen/densys/v1/record_pb.js";
import { equalBytes } from "../protocol/bytes.js";
import type { PublicKey } from "../protocol/eddsa.js";
import { FILE_NAMES, type FileName } from "../protocol/files.js";
import { parseGua } from "../protocol/gua.js";
import type { KeyChange } from "../protocol/key-change.js";
import { KEY_BYTES, MAX_FILE_BYTES, REGISTRATION_ID_BYTES } from "../protocol/limits.js";
import { type FoldedName, tryFoldName } from "../protocol/name.js";
import type { Proof } from "../protocol/proof.js";
import { quote } from "../protocol/text.js";
import {
  fromWire,
  WIRE_KEY_CHANGES,
  WIRE_PROOF_OPERATIONS,
  WIRE_SCHEMES,
} from "../protocol/wire.js";
import { revocationOf } from "./openpgp-key.js";
import { TrustError } from "./trust/trust-error.js";

// From the schema's messages to what the library works with. The server is not trusted, so this
// checks their shape.

export interface ResolvedFile {
  content: Uint8Array;
  /** Whether the pinned owner key signed exactly this. If not, it is the server's word. */
  verified: boolean;
  /** Present if this is `pki` and its key has revoked itself. The signature was checked here. */
  revoked?: true;
  /** That signature, for `gpg --import`. `content` need not hold it. */
  revocation?: Uint8Array;
}

/** A name whose owner key is the pinned one, or follows from it by signed rotations. */
export interface Resolved {
  /** The folded name. */
  name: string;
  displayName: string;
  registrationId: Uint8Array;
  revision: number;
  owner: PublicKey;
  files: { key: ResolvedFile; pki?: ResolvedFile; gua?: ResolvedFile };
  /** The address in `files.gua`, in canonical spelling. */
  address?: string;
  // No signature covers the rest.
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
  /** Unlike the rest, already verified. */
  revocation?: Uint8Array;
}

/** What the server says about a name. A file is null if it is absent, and left out if not asked. */
export interface Claim {
  name: FoldedName;
  registrationId: Uint8Array;
  revision: number;
  owner: PublicKey;
  files: Partial<Record<FileName, ClaimedFile | null>>;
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
export function resolvedFile({ content, proof, revocation }: ClaimedFile): ResolvedFile {
  return {
    content,
    verified: proof !== undefined,
    ...(revocation && { revoked: true, revocation }),
  };
}

export function resolvedOf({ files, ...claimed }: Claim, record: WireRecord): Resolved {
  return {
    ...claimed,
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

export function keyChangeOf(name: FoldedName, change: WireKeyChange): KeyChange {
  const kind = fromWire(WIRE_KEY_CHANGES, change.kind);
  const previousScheme = fromWire(WIRE_SCHEMES, change.previousScheme);
  const scheme = fromWire(WIRE_SCHEMES, change.scheme);
  const { key, previousKey } = change;
  if (
    !kind ||
    !previousScheme ||
    !scheme ||
    key.length < KEY_BYTES ||
    key.length > MAX_FILE_BYTES
  ) {
    throw malformed(name, "has a malformed key history");
  }
  return {
    kind,
    revision: revisionOf(name, change.revision),
    time: dateOf(change.time),
    previousKey,
    previousScheme,
    key,
    scheme,
    previousKeySignature: change.previousKeySignature,
    keySignature: change.keySignature,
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
  said: Pick<GetResponse, "registrationId" | "revision" | "ownerKey" | "scheme" | "pkiRevocation">,
  files: Claim["files"],
): Claim {
  const { registrationId, ownerKey: key } = said;
  const scheme = fromWire(WIRE_SCHEMES, said.scheme);
  if (!scheme || key.length !== KEY_BYTES || registrationId.length !== REGISTRATION_ID_BYTES) {
    throw malformed(name, "lacks a valid owner key or registration id");
  }
  const { pki } = files;
  const revocation = pki && revocationOf(key, pki.content, said.pkiRevocation);
  return {
    name,
    registrationId,
    revision: revisionOf(name, said.revision),
    owner: { scheme, key },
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

function revisionOf(name: string, revision: bigint): number {
  if (revision >= 1n && revision < Number.MAX_SAFE_INTEGER) return Number(revision);
  throw malformed(name, "has an impossible revision");
}

function dateOf(timestamp: Timestamp | undefined): Date {
  const date = timestamp && timestampDate(timestamp);
  return date && !Number.isNaN(date.getTime()) ? date : new Date(0);
}
