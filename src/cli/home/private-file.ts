import { randomUUID } from "node:crypto";
import { type FileHandle, mkdir } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { hasCode, messageOf } from "../../protocol/base/errors.js";
import { type Existing, syncFolder, writeWholeFile } from "../io/whole-file.js";

/** Writes a file for its owner alone, whole or not at all, and on disk before this returns. */
export async function writePrivateFile<T>(
  path: string,
  existing: Existing,
  fill: (file: FileHandle) => Promise<T>,
): Promise<T> {
  const folder = dirname(resolve(path));
  const firstCreated = await mkdir(folder, { recursive: true, mode: 0o700 });
  const temporary = `${path}.${randomUUID()}.tmp`;
  const result = await writeWholeFile(path, { temporary, mode: 0o600, existing }, fill);
  if (firstCreated) await syncFolders(dirname(folder), dirname(firstCreated));
  return result;
}

async function syncFolders(folder: string, upTo: string): Promise<void> {
  await syncFolder(folder);
  if (folder !== upTo && folder !== dirname(folder)) await syncFolders(dirname(folder), upTo);
}

/** For a write under DENSYS_HOME. */
export function cannotSave(what: string, cause: unknown): Error {
  return new Error(
    `cannot save the ${what}: ${messageOf(cause)}; set DENSYS_HOME to a folder that you can write to`,
  );
}

/** For a read under DENSYS_HOME, where a missing file is no failure. */
export function ignoreMissing(error: unknown): undefined {
  if (hasCode(error, "ENOENT")) return undefined;
  throw new Error(`cannot read the keys and pins: ${messageOf(error)}; check DENSYS_HOME`);
}
