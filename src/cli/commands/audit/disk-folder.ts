import { createReadStream, existsSync } from "node:fs";
import { open, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Folder } from "../../../audit/replica/folder.js";
import { decodeText } from "../../../protocol/base/text.js";
import { whileLocked } from "../../home/file-lock.js";
import { fileNameFor } from "../../home/folders.js";
import { cannotSave, ignoreMissing, writePrivateFile } from "../../home/private-file.js";

/** Runs `work` while no other process has the folder. */
export function withFolder<T>(path: string, work: (folder: Folder) => Promise<T>): Promise<T> {
  return whileLocked(join(path, "lock"), () => work(diskFolder(path)));
}

export function diskFolder(path: string): Folder {
  const pathOf = (name: string): string => join(path, name);
  const failed = (error: unknown): never => {
    throw cannotSave("log's state", error);
  };
  return {
    pathOf,
    within: (name) => diskFolder(pathOf(fileNameFor(name))),
    has: async (name) => existsSync(pathOf(name)),
    async text(name) {
      const bytes = await readFile(pathOf(name)).catch(ignoreMissing);
      return bytes && decodeText(bytes);
    },
    async *stream(name) {
      if (existsSync(pathOf(name))) yield* createReadStream(pathOf(name));
    },
    replace: (name, content) =>
      writePrivateFile(pathOf(name), "replace", (file) => writeFile(file, content)).catch(failed),
    async writeAt(name, offset, bytes) {
      // Only a durable write makes the folder, so that the folder is durable too.
      if (bytes.length === 0 && !existsSync(pathOf(name))) return;
      const file = await open(pathOf(name), "a", 0o600).catch(failed);
      try {
        await file.truncate(offset);
        await file.appendFile(bytes);
      } catch (error) {
        failed(error);
      } finally {
        await file.close();
      }
    },
  };
}
