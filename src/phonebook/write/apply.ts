// What an authorized write does to a name: the rules of each file, key rotation, and what it
// costs. Nothing is stored here; writer.ts commits the effect.

import { equalBytes } from "../../protocol/base/bytes.js";
import { isOwnerKey, type Scheme } from "../../protocol/base/eddsa.js";
import { DensysError, type Refusal } from "../../protocol/base/errors.js";
import { DAY_MS, UNDO_DAYS } from "../../protocol/base/limits.js";
import { keyIdOf } from "../../protocol/pki/format/certificate.js";
import type { AcceptedPki } from "../../protocol/pki/upload.js";
import type { KeyChange } from "../../protocol/records/changes.js";
import {
  encryptionKeyOf,
  type FileName,
  ownerKeyOf,
  type Proof,
} from "../../protocol/records/files.js";
import { checkSource, parseGua } from "../../protocol/records/gua.js";
import type { NameState } from "../../store/names/lookups.js";
import type { Patch } from "../../store/names/writes.js";
import { NO_PKI } from "../../store/tables/names.js";
import type { Context } from "../core/context.js";
import { fileNotFound } from "../core/read.js";
import { keyBlocked } from "../keyserver/indexer.js";
import { bareRotationCost, historyCost, LOGGED_COST, pkiCost, roomCost } from "../limits/costs.js";
import type { Authorized } from "./authorize.js";

/** An authorized write, about to be made. */
interface Write {
  context: Context;
  source: string;
  entry: NameState;
  authorized: Authorized;
  now: Date;
}

/** What a write does to a name. An empty patch changes nothing. `cost` is the bytes to pay. */
export type Effect =
  | "delete-name"
  | {
      patch: Patch;
      keyChange?: KeyChange;
      notice?: string;
      acceptedPki?: AcceptedPki;
      cost?: number;
    };

/** Checks the content against the rules of its file, and works out the effect. */
export async function effectOf(write: Write): Promise<Effect> {
  const effect = await effectOfChange(write);
  if (effect === "delete-name") return effect;
  const patch = { ...signerPatch(write), ...effect.patch };
  // Nothing may hold up an undo, and the rotation that it undoes has paid for it.
  if (write.authorized.change.operation === "undo") return { ...effect, patch };
  const room = roomCost(write.entry, patch);
  if (room) patch.paidRoom = room.paidRoom;
  return { ...effect, patch, cost: costOf(write.entry, effect) + (room?.bytes ?? 0) };
}

function effectOfChange(write: Write): Effect | Promise<Effect> {
  const { change } = write.authorized;
  switch (change.operation) {
    case "put":
      return PUTS[change.file](write, change.content);
    case "delete":
      return deleteFile(write, change.file);
    case "rotate":
      return rotate(write, change.scheme, change.content);
    case "undo":
      return replaceKey(write, "undo", write.entry.scheme, write.entry.undoKey as Uint8Array);
    case "lock":
    case "unlock":
      return { patch: { locked: change.operation === "lock" } };
  }
}

/**
 * Any signature shows that the present key is in use, which ends the previous key's chance to undo.
 * A bound one shows that the owner's software can make bound rotations, so bare ones are refused.
 */
function signerPatch({ entry, authorized }: Write): Patch {
  const endsUndo: Patch =
    entry.undoKey && authorized.by !== "nobody" ? { undoKey: null, undoDeadline: null } : {};
  if (authorized.by !== "bound") return endsUndo;
  return { ...endsUndo, refusesBareRotation: true, lastRequest: authorized.requestHash };
}

const PUTS: Record<FileName, (write: Write, content: Uint8Array) => Effect | Promise<Effect>> = {
  key(write, content) {
    if (equalBytes(ownerKeyOf(content), ownerKeyOf(write.entry.key))) {
      return { patch: store(write, "key", content) };
    }
    return rotateBare(write, content);
  },

  gua(write, content) {
    checkSource(parseGua(content), write.source);
    return { patch: store(write, "gua", content) };
  },

  async pki(write, offered) {
    const { context, source, entry } = write;
    const signed = write.authorized.by !== "nobody";
    const acceptedPki = await context.verifier.checkPkiUpload(source, {
      content: offered,
      ownerKey: ownerKeyOf(entry.key),
      signed,
      stored: entry.pki,
      signedAt: entry.pkiSignedAt,
    });
    const { content, fingerprint, rank } = acceptedPki;
    if (await context.store.pgpTakedown.isBlocked(fingerprint)) throw keyBlocked();
    const patch = store(write, "pki", content);
    if (patch.pki) {
      Object.assign(patch, {
        pkiFingerprint: fingerprint,
        pkiKeyId: keyIdOf(fingerprint),
        pkiRank: rank,
        // Each self-signature in the file is a valid bare signature over 32 or more bytes.
        refusesBareRotation: true,
      } satisfies Patch);
    }
    if (signed && (patch.pki || !entry.pkiSignedAt)) patch.pkiSignedAt = await pkiSignedAt(write);
    return { patch, acceptedPki };
  },
};

const STORED: Record<FileName, (content: Uint8Array, proof: Proof | null) => Patch> = {
  key: (key, keyProof) => ({ key, keyProof }),
  pki: (pki, pkiProof) => ({ pki, pkiProof }),
  gua: (gua, guaProof) => ({ gua, guaProof }),
};

/** Sending the stored bytes again is no change, so a replay cannot strip a file of its proof. */
function store(write: Write, file: FileName, content: Uint8Array): Patch {
  const stored = write.entry[file];
  const proof = proofOf(write, "put");
  if (!proof && stored && equalBytes(stored, content)) return {};
  return STORED[file](content, proof);
}

function proofOf({ entry, authorized }: Write, operation: Proof["operation"]): Proof | null {
  if (authorized.by !== "bound") return null;
  const signature = authorized.newKeySignature ?? authorized.signature;
  return { operation, revision: entry.revision + 1, signature };
}

async function deleteFile(write: Write, file: FileName): Promise<Effect> {
  if (file === "key") {
    if (!write.entry.recoveryKey) return "delete-name";
    throw new DensysError(
      "recovery_key_set",
      "a name with a recovery key cannot be deleted; remove that first (densys recovery remove)",
    );
  }
  if (!write.entry[file]) throw fileNotFound(write.entry.name, file);
  if (file === "gua") return { patch: { gua: null, guaProof: null } };
  return { patch: { ...NO_PKI, pkiSignedAt: await pkiSignedAt(write) } };
}

/** Now, or later if the outgoing file is dated ahead: it must not come back unsigned. */
async function pkiSignedAt({ context, source, entry, now }: Write): Promise<Date> {
  const outgoing = entry.pki && (await context.verifier.summarizePki(source, entry.pki));
  const dates = [now, entry.pkiSignedAt, outgoing?.updatedAt];
  return new Date(Math.max(...dates.map((date) => date?.getTime() ?? 0)));
}

function rotate(write: Write, scheme: Scheme, content: Uint8Array): Effect {
  if (equalBytes(ownerKeyOf(content), ownerKeyOf(write.entry.key))) {
    throw new DensysError("invalid_key", "the new key is the present one; use Put, or another key");
  }
  return replaceKey(write, "bound", scheme, content, { keyProof: proofOf(write, "rotate") });
}

/**
 * A bare signature covers only the content, so any message that the owner ever signed could be
 * replayed as a key file. Hence the refusals, and the time in which the previous key can undo it.
 */
function rotateBare(write: Write, content: Uint8Array): Effect {
  const { entry, authorized, now } = write;
  if (authorized.by === "bound") throw rotationRefused("Put cannot do that");
  if (entry.recoveryKey) throw rotationRefused("a name with a recovery key cannot go this way");
  if (entry.refusesBareRotation) {
    throw rotationRefused("a key that has had a pki file or made a bound write cannot go this way");
  }
  if (!isOwnerKey(ownerKeyOf(content)))
    throw rotationRefused("its first 32 bytes are no valid key");
  const undoDeadline = new Date(now.getTime() + UNDO_DAYS * DAY_MS);
  return {
    ...replaceKey(write, "bare", entry.scheme, content, { undoKey: entry.key, undoDeadline }),
    notice: `the owner key was replaced; the previous key can undo this (densys rotate --undo) for ${UNDO_DAYS} days, until ${undoDeadline.toISOString()}, or until the new key signs a write`,
  };
}

/** A new owner key drops the pki file and the proofs, which the previous key signed. */
export function underNewKey(scheme: Scheme, key: Uint8Array): Patch {
  return { key, scheme, keyProof: null, guaProof: null, ...NO_PKI, pkiSignedAt: null };
}

function replaceKey(
  { entry, authorized, now }: Write,
  kind: KeyChange["kind"],
  scheme: Scheme,
  key: Uint8Array,
  more: Patch = {},
): { patch: Patch; keyChange: KeyChange } {
  const bound = authorized.by === "bound" ? authorized : undefined;
  return {
    patch: { ...underNewKey(scheme, key), ...more },
    keyChange: {
      kind,
      revision: entry.revision + 1,
      time: now,
      previousKey: ownerKeyOf(entry.key),
      previousScheme: entry.scheme,
      key: kind === "bound" ? key : ownerKeyOf(key),
      scheme,
      previousKeySignature: bound?.newKeySignature ? bound.signature : null,
      keySignature: bound?.newKeySignature ?? bound?.signature ?? null,
    },
  };
}

function rotationRefused(why: string): Refusal {
  return new DensysError(
    "rotation_refused",
    `this key file would replace the owner key, and ${why}; start it with the present key, or use a bound rotation (the Rotate RPC, or densys rotate)`,
  );
}

/** For what a write leaves in the log, the key history and the keyserver's index. */
export function costOf(
  entry: NameState,
  { patch: { key, pki }, keyChange }: { patch: Patch; keyChange?: KeyChange },
): number {
  if (keyChange?.kind === "bare") return bareRotationCost(entry.name, entry.key);
  if (keyChange) return historyCost(entry.name, keyChange.key.length);
  if (key) return equalBytes(encryptionKeyOf(key), encryptionKeyOf(entry.key)) ? 0 : LOGGED_COST;
  if (!pki || (entry.pki && equalBytes(pki, entry.pki))) return 0;
  const { bytes, isPrepaid } = pkiCost(entry.name, pki, entry.pki);
  return isPrepaid ? 0 : bytes;
}
