import { rm } from "node:fs/promises";
import { join } from "node:path";
import { toHex } from "../../protocol/base/bytes.js";
import { cannotSave, writePrivateFile } from "../home/private-file.js";
import type { PublicHalf } from "./key-file.js";
import { fieldsIn } from "./labels.js";

// What `densys rotate` remembers in a name's key folder: past keys, and an unfinished rotation.

const PAST_KEYS = "past.json";
const PENDING_ROTATION = "rotation.json";

/**
 * In hex: the keys that this device has replaced or restored from a backup. They may have been
 * stolen, so a rotation never picks one by itself. The list is local because a server could make
 * such a key look unused by leaving it out of the history.
 */
export async function pastKeys(folder: string): Promise<string[]> {
  const { keys } = await fieldsIn(join(folder, PAST_KEYS));
  return Array.isArray(keys) ? keys.map(String) : [];
}

export async function addPastKeys(folder: string, added: PublicHalf[]): Promise<void> {
  const digits = added.map(({ publicKey }) => toHex(publicKey.key));
  const keys = [...new Set([...(await pastKeys(folder)), ...digits])];
  await writePrivateFile(join(folder, PAST_KEYS), "replace", (file) =>
    file.writeFile(`${JSON.stringify({ keys })}\n`),
  ).catch((error) => {
    throw cannotSave("list of past keys", error);
  });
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
  return { to, warnings: Array.isArray(warnings) ? warnings.map(String) : [] };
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
