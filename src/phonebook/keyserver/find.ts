// keyserver/ is the OpenPGP keyserver over the names' pki files: searches here, uploads in
// receive.ts, and the index in indexer.ts. A key is served with the valid self-signatures of all
// its copies and with its kept revocations, so no stale copy can hide one.

import { type FoldedName, tryFoldName } from "../../protocol/names/name.js";
import {
  type Certificate,
  fingerprintOf,
  readCertificate,
} from "../../protocol/pki/format/certificate.js";
import { Tag, walkPackets } from "../../protocol/pki/format/packets.js";
import {
  assembleKey,
  hasSignatures,
  isByAnotherKey,
  type Part,
  partsOf,
  withoutCopiesOf,
} from "../../protocol/pki/format/parts.js";
import { expiryAfterUse, isExpired, needsRenewal } from "../../protocol/records/expiry.js";
import type { Context } from "../core/context.js";
import { hasContent, read } from "../core/read.js";
import { indexQueued } from "./indexer.js";

/** `id` is a fingerprint or a long key id, of a key or a subkey, in upper case. */
export type PgpSearch = { name: string } | { id: string };

/** Of the keys that bind one subkey, this many of the earliest are read, and of the latest. */
const MAX_CLAIMS = 8;

export async function findPgpKeys(context: Context, readings: PgpSearch[]): Promise<Uint8Array[]> {
  for (const search of readings) {
    const found = await ("id" in search ? byId(context, search.id) : byName(context, search.name));
    // Only a client that asks by a version 6 fingerprint has shown that it can read such a key.
    const readsVersion6 = "id" in search && search.id.length === 64;
    const keys = found.filter((key) => readsVersion6 || readCertificate(key).version === 4);
    if (keys.length > 0) return keys;
  }
  return [];
}

async function byName(context: Context, spelling: string): Promise<Uint8Array[]> {
  const key = await keyOf(context, tryFoldName(spelling));
  if (!key) return [];
  // Other people's signatures cannot be checked here, so they come from the name asked for alone.
  const others = partsOf(key.packets).filter((part) => isByAnotherKey(part, key));
  return [await acrossCopies(context, key, others)];
}

async function byId(context: Context, id: string): Promise<Uint8Array[]> {
  const held = await byPrimaryId(context, id);
  if (held) return [held];
  await indexQueued(context);
  const kept = await useRevocations(context, id, false);
  // Of a blocked key, nothing but the key itself may be left.
  return kept && hasSignatures(kept) ? [kept] : bySubkeyId(context, id);
}

async function byPrimaryId(context: Context, id: string): Promise<Uint8Array | undefined> {
  const key = await keyOf(context, await context.store.pgpSearches.holder(id, context.now()));
  return key && acrossCopies(context, key);
}

/**
 * Anyone can bind another's subkey to their own key, but only its holder can back-sign that. If
 * nobody has, nothing tells the owner from a stranger, and so every claimant is served.
 */
async function bySubkeyId(context: Context, id: string): Promise<Uint8Array[]> {
  const claims = await context.store.pgpSearches.claims(id, MAX_CLAIMS);
  const keys: Uint8Array[] = [];
  for (const { fingerprint, subkey, backSigned } of claims) {
    if (!backSigned && claims[0]?.backSigned) break;
    const key = await byPrimaryId(context, fingerprint);
    if (key && hasSubkey(key, subkey)) keys.push(key);
  }
  return keys;
}

function hasSubkey(key: Uint8Array, subkey: string): boolean {
  return walkPackets(key).some(
    ({ tag, body }) => tag === Tag.subkey && fingerprintOf(body) === subkey,
  );
}

async function keyOf(
  context: Context,
  name: FoldedName | undefined,
): Promise<Certificate | undefined> {
  const row = name && (await read(context, context.store.lookups.content.pki, name, hasContent));
  return row && hasContent(row) ? readCertificate(row.content) : undefined;
}

/** What the key's own signatures say under any name, and every revocation that was ever seen. */
async function acrossCopies(
  context: Context,
  key: Certificate,
  others: Part[] = [],
): Promise<Uint8Array> {
  const { fingerprint } = key;
  await indexQueued(context, { fingerprint });
  const [held, kept] = await Promise.all([
    context.store.pgpSearches.parts(fingerprint),
    useRevocations(context, fingerprint, true),
  ]);
  const own = [...held, ...(kept ? [kept] : [])].flatMap((bytes) => partsOf(walkPackets(bytes)));
  return assembleKey(key, [...own, ...withoutCopiesOf(own, others)]);
}

/** A key's revocations last while a name holds it, and for two years after their last use. */
export async function useRevocations(
  { store, now }: Context,
  id: string,
  isHeld: boolean,
): Promise<Uint8Array | undefined> {
  const kept = await store.pgpSearches.revocations(id);
  if (!kept || (!isHeld && isExpired(kept.expiresAt, now()))) return undefined;
  if (needsRenewal(kept.expiresAt, now())) {
    await store.pgpIndex.renewRevocations(kept.fingerprint, expiryAfterUse(now()));
  }
  return kept.packets;
}
