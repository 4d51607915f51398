// Writes a file whole or not at all, also on a file system as plain as FAT.

import { type FileHandle, link, open, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { hasCode } from "../../protocol/base/errors.js";

/** With "keep", an existing file stays and the write fails with EEXIST. */
export type Existing = "keep" | "replace";

/** Fills `temporary`, in the same folder, and gives it the name `path` once it is on disk. */
export async function writeWholeFile<T>(
  path: string,
  { temporary, mode, existing }: { temporary: string; mode: number; existing: Existing },
  fill: (file: FileHandle) => Promise<T>,
): Promise<T> {
  const file = await open(temporary, "wx", mode);
  let result: T;
  try {
    result = await fillAndClose(file, fill);
    await (existing === "keep" ? nameIfFree : rename)(temporary, path);
  } finally {
    await rm(temporary, { force: true });
  }
  await syncFolder(dirname(path));
  return result;
}

/** Some disks and network shares report a failed write only at the sync, or at the close. */
export async function fillAndClose<T>(
  file: FileHandle,
  fill: (file: FileHandle) => Promise<T>,
): Promise<T> {
  try {
    const result = await fill(file);
    await file.sync().catch(ignoreUnsupported);
    return result;
  } finally {
    await file.close();
  }
}

async function nameIfFree(temporary: string, path: string): Promise<void> {
  try {
    return await link(temporary, path);
  } catch (error) {
    // Systems disagree on the code for "no hard links here". Any other cause comes up again below.
    if (hasCode(error, "EEXIST")) throw error;
  }
  // An empty file claims the name, since a rename would replace someone else's.
  const claim = await open(path, "wx", 0o600);
  try {
    await claim.close();
    await rename(temporary, path);
  } catch (error) {
    await rm(path, { force: true });
    throw error;
  }
}

/** A new file or folder is durable only once the folder that lists it is. */
export async function syncFolder(folder: string): Promise<void> {
  if (process.platform === "win32") return;
  const handle = await open(folder, "r").catch((error) => {
    // A drop folder can be written to, but not opened.
    if (!hasCode(error, "EACCES")) throw error;
  });
  if (handle) await fillAndClose(handle, async () => {});
}

/** For a sync, which pipes, most character devices and some file systems do not have. */
export function ignoreUnsupported(error: unknown): void {
  if (!["EINVAL", "ENOTSUP", "ENOSYS"].some((code) => hasCode(error, code))) throw error;
}
