// moderation/ has what an operator does about abuse: blocking names and keys (here), refusing
// address ranges, and counting who writes. Lookups take no part in any of it.

import type { FoldedName } from "../../protocol/names/name.js";
import { readCertificate } from "../../protocol/pki/format/certificate.js";
import { assembleKey } from "../../protocol/pki/format/parts.js";
import { mergeRevocations } from "../../protocol/pki/revocations.js";
import { withoutText } from "../../protocol/pki/without-text.js";
import { expiryAfterUse } from "../../protocol/records/expiry.js";
import type { Store } from "../../store/store.js";
import { candidateOf } from "../write/provision.js";

export interface BlockedKey {
  fingerprint: string;
  /** How many names lost their pki file. */
  files: number;
  /** "erased" if the key was revoked, but by no revocation without text. */
  revocation: "kept" | "erased" | "none";
}

export interface BlockedName {
  removed: boolean;
  keys: BlockedKey[];
  /** Keys that stay, since other names have put them up too. */
  sharedKeys: { fingerprint: string; others: string[] }[];
}

/** Each step can be repeated, so a block that was interrupted is finished by another. */
export async function blockName(store: Store, spelling: string, now: Date): Promise<BlockedName> {
  const candidate = candidateOf(spelling);
  await store.pgpTakedown.notePastKeys(candidate.name);
  const removed = await store.registry.evict(candidate, { spelling, time: now });
  const result: BlockedName = { removed, keys: [], sharedKeys: [] };
  for (const key of await store.pgpTakedown.keysOf(candidate.name, now)) {
    // Anyone can put up a copy of another's key, and could otherwise get it blocked that way.
    if (key.others.length > 0) result.sharedKeys.push(key);
    else result.keys.push(await blockKey(store, key.fingerprint, now, candidate.name));
  }
  return result;
}

export async function blockKey(
  store: Store,
  fingerprint: string,
  now: Date,
  name?: FoldedName,
): Promise<BlockedKey> {
  const { holders, before, after } = await store.pgpTakedown.block(
    { fingerprint, name, blockedAt: now },
    expiryAfterUse(now),
    // The bare key is kept, to verify a revocation that is sent later.
    (kept, file) =>
      mergeRevocations(
        undefined,
        kept ? withoutText(kept) : assembleKey(readCertificate(file), []),
      ),
  );
  const revocation = after?.keyRevocation ? "kept" : before?.keyRevocation ? "erased" : "none";
  return { fingerprint, files: holders, revocation };
}
