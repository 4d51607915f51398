// What each write leaves in the database, in bytes, with its indexes and its share of the log.
// What must never be refused (a deletion, an undo, a recovery, a revocation) is paid for in advance
// by the write that makes it possible. test/bench/growth.mjs weighs the tables against these costs.

import { equalBytes, toHex } from "../../protocol/base/bytes.js";
import { SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import { Tag, walkPackets } from "../../protocol/pki/format/packets.js";
import { type Part, partsOf, writePart } from "../../protocol/pki/format/parts.js";
import { REVOCATION_TYPES } from "../../protocol/pki/format/signature-fields.js";
import { isRevoked, type KeptRevocations } from "../../protocol/pki/revocations.js";
import type { RevocationsGrowth } from "../../store/pgp/key-index.js";

const COSTS = {
  /** An entry and a record in the log, and the epoch that they cause. */
  logged: 800,
  /** Rows in the names, the log's map and the spent challenges, and the name's allowances. */
  name: 1700,
  /** A row of the key history or the recovery history. */
  history: 380,
  /** A row of the keyserver's index: for a self-signature, a subkey, and a key's revocations. */
  signature: 350,
  subkey: 400,
  revocations: 400,
  /** A row that says which name put up a key. */
  publisher: 250,
  /** For each byte of a name, in each row or index that has it. */
  nameByte: 1.5,
  /** For each byte of content, since pages are never quite full. */
  contentByte: 1.35,
};

/** In bytes of content, how much is paid for in advance. */
const PREPAID = {
  /** `key` and `gua` together. More is paid for in steps of this size, and only once. */
  files: 256,
  /** A revocation of a whole key. gpg's take about 150. */
  keyRevocation: 400,
  /** The primary key and its other revocations. */
  otherRevocations: 600,
};
const PREPAID_RECOVERIES = 2;
/** An owner key and an encryption key. */
const USUAL_KEY_FILE = 64;

const content = (bytes: number): number => Math.ceil(bytes * COSTS.contentByte);
const copies = (name: string, count: number): number =>
  Math.ceil(Buffer.byteLength(name) * count * COSTS.nameByte);

/** A change that the log shows and no history does. */
export const LOGGED_COST: number = COSTS.logged;

/** With the name's deletion or expiry. */
export function provisionCost(name: string, spelling: string): number {
  const text = copies(name, 8) + copies(spelling, 1);
  return COSTS.name + text + content(PREPAID.files) + 2 * COSTS.logged;
}

/** A rotation, a recovery or a change of the recovery key, which stores `bytes` of keys. */
export function historyCost(name: string, bytes: number): number {
  return COSTS.logged + COSTS.history + copies(name, 2) + content(bytes);
}

/** With its undoing, for which the previous key file is kept. */
export function bareRotationCost(name: string, previousKey: Uint8Array): number {
  return 2 * historyCost(name, 0) + content(previousKey.length);
}

/** What a recovery key may spend when no allowance can pay. */
export function recoveryReserve(name: string): number {
  return PREPAID_RECOVERIES * historyCost(name, USUAL_KEY_FILE);
}

/** With the reserve, and the key's removal. */
export function firstRecoveryKeyCost(name: string): number {
  return 2 * historyCost(name, 0) + recoveryReserve(name);
}

interface Files {
  key: Uint8Array;
  gua: Uint8Array | null;
}

/** For `key` and `gua` to outgrow the room that the name has paid for. Undefined if they fit. */
export function roomCost(
  before: Files & { paidRoom: number },
  { key = before.key, gua = before.gua }: Partial<Files>,
): { bytes: number; paidRoom: number } | undefined {
  const needed = key.length + (gua?.length ?? 0);
  const had = before.key.length + (before.gua?.length ?? 0);
  const room = Math.max(before.paidRoom, PREPAID.files, had);
  if (needed <= room) return undefined;
  const paidRoom = Math.ceil(needed / PREPAID.files) * PREPAID.files;
  return { bytes: content(paidRoom - room), paidRoom };
}

/**
 * For a pki file in place of `stored`. Only what is new in it costs, and the file that revokes the
 * key `isPrepaid` unless it brings much else.
 */
export function pkiCost(
  name: string,
  file: Uint8Array,
  stored: Uint8Array | null,
): { bytes: number; isPrepaid: boolean } {
  const isSameKey = stored !== null && equalBytes(primaryOf(stored), primaryOf(file));
  const held = new Set(isSameKey ? partsIn(stored).map((part) => toHex(writePart(part))) : []);
  const added = partsIn(file).filter((part) => !held.has(toHex(writePart(part))));
  const bytes = added.reduce(
    (sum, part) => sum + partCost(name, part),
    COSTS.logged + content(Math.max(file.length - (stored?.length ?? 0), 0)),
  );
  // In the file, the index and the kept revocations, where it stands twice.
  const revoking =
    COSTS.logged + COSTS.signature + copies(name, 3) + content(4 * PREPAID.keyRevocation);
  const [was, is] = [isSameKey && isRevoked(stored), isRevoked(file)];
  const deletion = stored ? 0 : COSTS.logged;
  const inAdvance =
    (isSameKey ? 0 : COSTS.publisher + KEPT_IN_ADVANCE) +
    (!is && (was || !isSameKey) ? revoking : 0);
  return {
    bytes: bytes + deletion + inAdvance,
    isPrepaid: isSameKey && !was && is && bytes <= revoking,
  };
}

const primaryOf = (key: Uint8Array): Uint8Array => walkPackets(key)[0]?.body ?? key;
/** Without those too short to be valid, of which one file could hold thousands. */
const partsIn = (key: Uint8Array): Part[] =>
  partsOf(walkPackets(key)).filter(({ signature }) => signature.length >= SIGNATURE_BYTES);

function partCost(name: string, part: Part): number {
  const isRevocation = REVOCATION_TYPES.includes(part.signature[1] ?? 0);
  const times = isRevocation ? (part.component ? 2 : 3) : 1;
  const subkey = part.component?.tag === Tag.subkey ? COSTS.subkey : 0;
  return COSTS.signature + copies(name, 3) + subkey + content(times * writePart(part).length);
}

const KEPT_IN_ADVANCE =
  COSTS.revocations + content(PREPAID.otherRevocations + 2 * PREPAID.keyRevocation);

/** For a key's kept revocations to grow. A key that a name holds has paid for the first ones. */
export function revocationsCost(
  { before, after, hasNewPublisher }: RevocationsGrowth,
  isHeld: boolean,
): number {
  const sizeOf = (kept?: KeptRevocations): number =>
    (kept?.packets.length ?? 0) + (kept?.keyRevocation?.length ?? 0);
  const revokes = isRevoked(after.packets) && !(before && isRevoked(before.packets));
  const room =
    Math.max(sizeOf(before), PREPAID.otherRevocations) + (revokes ? 2 * PREPAID.keyRevocation : 0);
  const rows = (before ? 0 : KEPT_IN_ADVANCE) + (hasNewPublisher ? COSTS.publisher : 0);
  return (isHeld ? 0 : rows) + content(Math.max(sizeOf(after) - room, 0));
}
