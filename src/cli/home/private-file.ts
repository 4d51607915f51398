import { randomUUID } from "node:crypto";
import { type FileHandle, link, mkdir, open, rename, rm } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { hasCode, messageOf } from "../../protocol/base/errors.js";

/**
 * Writes a file for its owner alone, whole or not at all, and on disk before this returns.
 * With "keep", an existing file stays and this fails with EEXIST.
 */
export async function writePrivateFile<T>(
  path: string,
  existing: "keep" | "replace",
  fill: (file: FileHandle) => Promise<T>,
): Promise<T> {
  const folder = dirname(resolve(path));
  const firstCreated = await mkdir(folder, { recursive: true, mode: 0o700 });
  const temporary = `${path}.${randomUUID()}.tmp`;
  const file = await open(temporary, "wx", 0o600);
  try {
    const result = await fill(file);
    await file.sync();
    await (existing === "keep" ? link : rename)(temporary, path);
    await syncFolders(folder, firstCreated ? dirname(firstCreated) : folder);
    return result;
  } finally {
    await file.close();
    await rm(temporary, { force: true });
  }
}

/** A new file or folder is durable only once the folder that lists it is. */
async function syncFolders(folder: string, upTo: string): Promise<void> {
  if (process.platform === "win32") return;
  const handle = await open(folder, "r");
  await handle.sync().finally(() => handle.close());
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
