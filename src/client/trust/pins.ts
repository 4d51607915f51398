import { sha256 } from "@noble/hashes/sha2.js";
import { toHex } from "../../protocol/bytes.js";
import type { Scheme } from "../../protocol/eddsa.js";
import { encryptionKeyOf, FILE_NAMES, type FileName } from "../../protocol/files.js";
import type { Claim, ClaimedFile } from "../record.js";

/** What a client remembers of a name. It is plain JSON, with bytes in hex. */
export interface Pin {
  registrationId: string;
  scheme: Scheme;
  key: string;
  revision: number;
  files: Partial<Record<FileName, PinnedFile>>;
}

export interface PinnedFile {
  /** The name's revision when the file was last seen. */
  seenAt: number;
  /** SHA-256 of the content; null if there was no such file. */
  digest: string | null;
  proofRevision: number | null;
  /** For `key`: bytes 32 to 63. */
  encryptionKey?: string;
}

/** Where pins are kept, by folded name. Use one store for each server. A `Map` is one. */
export interface PinStore {
  get(name: string): Pin | undefined | Promise<Pin | undefined>;
  set(name: string, pin: Pin): unknown;
}

/** Keeps pins in a browser's `localStorage`. */
export function webStoragePins(
  storage: { getItem(key: string): string | null; setItem(key: string, value: string): void },
  prefix = "densys-pin:",
): PinStore {
  return {
    get: (name) => JSON.parse(storage.getItem(prefix + name) ?? "null") ?? undefined,
    set: (name, pin) => storage.setItem(prefix + name, JSON.stringify(pin)),
  };
}

export function pinnedFileOf(
  file: FileName,
  claimed: ClaimedFile | null,
  seenAt: number,
): PinnedFile {
  if (!claimed) return { seenAt, digest: null, proofRevision: null };
  return {
    seenAt,
    digest: toHex(sha256(claimed.content)),
    proofRevision: claimed.proof?.revision ?? null,
    ...(file === "key" && { encryptionKey: toHex(encryptionKeyOf(claimed.content)) }),
  };
}

/** The pin after an accepted claim. It never moves backwards within one registration. */
export function advancePin(earlier: Pin | undefined, claim: Claim): Pin {
  const registrationId = toHex(claim.registrationId);
  const kept = earlier?.registrationId === registrationId ? earlier : undefined;
  const files = { ...kept?.files };
  for (const file of FILE_NAMES) {
    const claimed = claim.files[file];
    if (claimed === undefined || claim.revision < (files[file]?.seenAt ?? 0)) continue;
    files[file] = pinnedFileOf(file, claimed, claim.revision);
  }
  if (kept && kept.revision > claim.revision) return { ...kept, files };
  const { scheme, key } = claim.owner;
  return { registrationId, scheme, key: toHex(key), revision: claim.revision, files };
}
