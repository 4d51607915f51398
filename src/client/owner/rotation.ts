// What a rotation hands a name to: the successor key, and the `key` file that goes with it.

import { toHex } from "../../protocol/base/bytes.js";
import type { Scheme } from "../../protocol/base/eddsa.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import { Identity } from "../keys/identity.js";
import { ownPart } from "../state/written.js";

/** Whether a key owns its name, did so earlier, or never has. "unknown" if the server is silent. */
export type KeyStatus = "current" | "former" | "unused" | "unknown";

/** What a device has saved for a name. */
interface SavedKeys {
  /** Newest first. */
  keys: { identity: Identity; status: KeyStatus }[];
  /** In hex: keys that the device replaced or restored from a backup, which may be stolen. */
  past: string[];
  /** In hex: the successor of a rotation that was interrupted. */
  pending?: string;
}

export interface SuccessorChoice {
  successor: Identity;
  /** A new key has to be saved before the rotation is sent. */
  isNew: boolean;
  /** A saved key that the user may have expected, and why it was not chosen. */
  skipped?: { identity: Identity; reason: "other scheme" | "past key" };
}

/**
 * The successor of an interrupted rotation, or else the newest unused key that was saved after the
 * owner's, or else a new key. A new key has the owner's scheme, unless `scheme` asks for another.
 */
export function chooseSuccessor(
  owner: Identity,
  { keys, past, pending }: SavedKeys = { keys: [], past: [] },
  scheme?: Scheme,
): SuccessorChoice {
  const hexOf = ({ publicKey }: Identity): string => toHex(publicKey.key);
  const interrupted = keys.find(
    ({ identity, status }) => hexOf(identity) === pending && status !== "former",
  )?.identity;
  const ownerAt = keys.findLastIndex(({ status }) => status === "current");
  const unused = keys
    .slice(0, ownerAt)
    .flatMap(({ identity, status }) => (status === "unused" ? [identity] : []));
  const safe = unused.find((identity) => !past.includes(hexOf(identity)));
  const saved = [interrupted, safe].find(
    (identity) => identity && (!scheme || identity.publicKey.scheme === scheme),
  );
  if (saved) return { successor: saved, isNew: false };
  const identity = safe ?? unused[0];
  return {
    successor: Identity.generate(scheme ?? owner.publicKey.scheme),
    isNew: true,
    skipped: identity && { identity, reason: safe ? "other scheme" : "past key" },
  };
}

/**
 * The bytes after a `key` file's two keys that a rotation keeps, and how many it leaves out. They
 * are kept only if they were `written` here: a proof may be by the thief whom the rotation shuts out.
 */
export function tailOnRotation(
  published: Uint8Array,
  written: Uint8Array,
): { kept: Uint8Array; lost: number } {
  const own = ownPart("key", published, written);
  return { kept: own.subarray(2 * KEY_BYTES), lost: published.length - own.length };
}
