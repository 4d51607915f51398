// What a name's key folder remembers beside the keys: their past, and an unfinished rotation.

import { rm } from "node:fs/promises";
import { join } from "node:path";
import { cannotSave, writePrivateFile } from "../home/private-file.js";
import { fieldsIn } from "./labels.js";

const PAST_KEYS = "past.json";
const PENDING_ROTATION = "rotation.json";

/**
 * Public keys in hex. The lists are local because a server could make a key look unused by leaving
 * it out of the history, and a name that is provisioned again has no history.
 */
interface PastKeys {
  /** Retired, or restored from a backup. They may be stolen, so a rotation never picks one. */
  keys: string[];
  /** Replaced by a rotation or a recovery. A provisioning never picks one either. */
  retired: string[];
  /** Sent in a provisioning that got no answer. */
  offered: string[];
  /** Sent in a recovery, since the last one that is known to have been made. */
  recovering: string[];
}

export async function pastKeys(folder: string): Promise<PastKeys> {
  const { keys, retired, offered, recovering } = await fieldsIn(join(folder, PAST_KEYS));
  return {
    keys: textsIn(keys),
    retired: textsIn(retired),
    offered: textsIn(offered),
    recovering: textsIn(recovering),
  };
}

export function addPastKeys(
  folder: string,
  { keys = [], retired = [], offered = [], recovering = [] }: Partial<PastKeys>,
): Promise<void> {
  return editPastKeys(folder, (past) => ({
    keys: [...new Set([...past.keys, ...keys, ...retired])],
    retired: [...new Set([...past.retired, ...retired])],
    offered: [...new Set([...past.offered, ...offered])],
    recovering: [...past.recovering, ...recovering],
  }));
}

/** A recovery uses up the counter that the earlier requests were signed for. */
export function endRecoveries(folder: string): Promise<void> {
  return editPastKeys(folder, (past) => ({ ...past, recovering: [] }));
}

async function editPastKeys(folder: string, edit: (past: PastKeys) => PastKeys): Promise<void> {
  const before = await pastKeys(folder);
  const after = JSON.stringify(edit(before));
  if (after === JSON.stringify(before)) return;
  await writePrivateFile(join(folder, PAST_KEYS), "replace", (file) =>
    file.writeFile(`${after}\n`),
  ).catch((error) => {
    throw cannotSave("list of past keys", error);
  });
}

function textsIn(list: unknown): string[] {
  return Array.isArray(list) ? list.map(String) : [];
}

/**
 * A rotation that was begun but not reported to the user. The server may or may not have made it.
 */
interface PendingRotation {
  /** The new key, in hex. */
  to: string;
  /** Warnings to print when it finishes. They cannot be worked out from the rotated record. */
  warnings: string[];
}

export async function pendingRotation(folder: string): Promise<PendingRotation | undefined> {
  const { to, warnings } = await fieldsIn(join(folder, PENDING_ROTATION));
  if (typeof to !== "string") return undefined;
  return { to, warnings: textsIn(warnings) };
}

export async function beginRotation(folder: string, rotation: PendingRotation): Promise<void> {
  await writePrivateFile(join(folder, PENDING_ROTATION), "replace", (file) =>
    file.writeFile(`${JSON.stringify(rotation)}\n`),
  ).catch((error) => {
    throw cannotSave("rotation", error);
  });
}

export function endRotation(folder: string): Promise<void> {
  return rm(join(folder, PENDING_ROTATION), { force: true });
}
