// What a client remembers between runs: plain JSON, which users' stores hold and later releases
// must read. This folder has the data and its stores. `pins/` and `read/` decide what goes in.

import { sha256 } from "@noble/hashes/sha2.js";
import { fromHex, toHex } from "../../protocol/base/bytes.js";
import type { PublicKey, Scheme } from "../../protocol/base/eddsa.js";
import type { Chain } from "../../protocol/log/map.js";
import { encryptionKeyOf, FILE_NAMES, type FileName } from "../../protocol/records/files.js";
import type { Claim, ClaimedFile, ResolvedFile } from "../claims/claim.js";

/** What a client remembers of a name. It is plain JSON, with bytes in hex. */
export interface Pin {
  registrationId: string;
  scheme: Scheme;
  key: string;
  revision: number;
  files: Partial<Record<FileName, PinnedFile>>;
  /** Absent until the name is seen to have had a recovery key. */
  recovery?: PinnedRecovery;
  /** The name's chain in the log, once this registration has been seen there. */
  log?: LogMark;
  /** The latest revocation of an OpenPGP key that was seen. */
  revocation?: string;
  /** The address in `gua` when it was last read. */
  address?: string;
  /** The name was seen to have gone, or to have other keys, so do not fall back on these. */
  outdated?: true;
  /** This client's own part of the files that it last wrote. See written.ts. */
  written?: Partial<Record<FileName, string>>;
}

export interface PinnedFile {
  /** The name's revision when the file was last seen. */
  seenAt: number;
  /** SHA-256 of the content; null if there was no such file. */
  digest: string | null;
  proofRevision: number | null;
  /** For `key`: bytes 32 to 63. */
  encryptionKey?: string;
  /** The content has no proof, but had one when it was seen before. */
  signedEarlier?: true;
}

export interface PinnedRecovery {
  /** The key whose recoveries are followed, if any. */
  key: string | null;
  counter: number;
  /** The key was trusted on first use, and neither a signature nor the user has confirmed it. */
  firstLook?: true;
  /** A later counter that no signatures led to, kept so that its history is not fetched again. */
  unprovenCounter?: number;
}

export function isSameRegistration(claim: Claim, pin: Pin): boolean {
  return toHex(claim.registrationId) === pin.registrationId;
}

export function hasOwnerKey(pin: Pin, { scheme, key }: PublicKey): boolean {
  return pin.scheme === scheme && pin.key === toHex(key);
}

/** Whether the pin has both keys of the claim's owner, so one file can be checked without `key`. */
export function knowsKeys(pin: Pin | undefined, claim: Claim): boolean {
  return !!pin?.files.key && isSameRegistration(claim, pin) && hasOwnerKey(pin, claim.owner);
}

/** The highest recovery counter whose history has been read, whether or not it was proven. */
export function counterSeen({ recovery }: Pin): number {
  return recovery?.unprovenCounter ?? recovery?.counter ?? 0;
}

export function pinnedFileOf(
  file: FileName,
  claimed: ClaimedFile | null,
  seenAt: number,
  earlier?: PinnedFile,
): PinnedFile {
  if (!claimed) return { seenAt, digest: null, proofRevision: null };
  const digest = toHex(sha256(claimed.content));
  const wasSigned = earlier?.digest === digest && (earlier.proofRevision || earlier.signedEarlier);
  return {
    seenAt,
    digest,
    proofRevision: claimed.proof?.revision ?? null,
    ...(file === "key" && { encryptionKey: toHex(encryptionKeyOf(claimed.content)) }),
    ...(wasSigned && !claimed.proof && { signedEarlier: true }),
  };
}

/** The pin with the claim's owner and files. It never moves backwards within one registration. */
export function advancePin(earlier: Pin | undefined, claim: Claim): Pin {
  const kept = earlier && isSameRegistration(claim, earlier) ? earlier : undefined;
  const files = { ...kept?.files };
  for (const file of FILE_NAMES) {
    const claimed = claim.files[file];
    if (claimed === undefined || claim.revision < (files[file]?.seenAt ?? 0)) continue;
    files[file] = pinnedFileOf(file, claimed, claim.revision, files[file]);
  }
  if (kept && kept.revision > claim.revision) return { ...kept, files };
  const { registrationId, owner, revision } = claim;
  return {
    ...kept,
    registrationId: toHex(registrationId),
    scheme: owner.scheme,
    key: toHex(owner.key),
    revision,
    files,
  };
}

/** The claim's recovery key and counter, as a pin would hold them. */
export function claimedRecovery({ recovery: { key, counter } }: Claim): PinnedRecovery {
  return { key: key && toHex(key), counter };
}

/** The pin of a name that had none: trust on first use. */
export function firstPin(claim: Claim): Pin {
  const pin = advancePin(undefined, claim);
  if (!claim.recovery.key) return pin;
  return { ...pin, recovery: { ...claimedRecovery(claim), firstLook: true } };
}

/** A name's chain, as far as a client has followed it. The log's key and the head are in hex. */
export interface LogMark {
  log: string;
  version: number;
  head: string;
}

export function markOf({ log, chain: { version, head } }: { log: string; chain: Chain }): LogMark {
  return { log, version, head: toHex(head) };
}

export function chainOf({ version, head }: LogMark): Chain {
  return { version, head: fromHex(head) };
}

/** A name's keys as they were last seen. They may have been replaced since. */
export interface PinnedKeys {
  owner: PublicKey;
  revision: number;
  /** Whether the name has been seen in the log. */
  logged: boolean;
  /** The two keys of the `key` file, which is all that `seal` needs of it. */
  keyFile?: ResolvedFile;
  /** Whether an OpenPGP key of the name, this one or an earlier one, was seen to be revoked. */
  sawRevocation: boolean;
}

export function keysOfPin({ scheme, key, revision, files, revocation, log }: Pin): PinnedKeys {
  const { encryptionKey, proofRevision } = files.key ?? {};
  return {
    owner: { scheme, key: fromHex(key) },
    revision,
    logged: log !== undefined,
    ...(encryptionKey !== undefined && {
      keyFile: { content: fromHex(key + encryptionKey), verified: proofRevision !== null },
    }),
    sawRevocation: revocation !== undefined,
  };
}
