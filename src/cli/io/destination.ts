import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { fstatSync, ftruncateSync, writeFile } from "node:fs";
import { type FileHandle, open, realpath, rename, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import type { Chunks } from "../../client/messages/chunks.js";
import { quote } from "../../protocol/base/text.js";
import { causeOf } from "./input.js";
import { unlessInterrupted, untilInterrupted } from "./lifetime.js";

// Where a message goes. A part of one must not be left where it could pass for the whole.

const [STDOUT, STDERR] = [1, 2];

/** The file appears, or is replaced, only when all of it is there. */
export async function writeToPath(path: string, chunks: Chunks, mode: number): Promise<void> {
  const failed = (error: unknown): never => {
    throw new Error(`cannot write ${quote(path)}: ${causeOf(error)}`);
  };
  const fill = async (file: FileHandle): Promise<void> => {
    for await (const chunk of chunks) await file.writeFile(chunk).catch(failed);
  };
  const existing = await stat(path).catch(() => undefined);
  if (existing && !existing.isFile()) {
    // Such as /dev/null or a pipe, which must not be replaced.
    const device = await open(path, "w").catch(failed);
    return fill(device).finally(() => device.close());
  }
  const target = existing ? await realpath(path) : path;
  const temporary = join(dirname(target), `.densys-${randomUUID()}.tmp`);
  const signal = untilInterrupted();
  const file = await open(temporary, "wx", mode & (existing?.mode ?? mode)).catch(failed);
  try {
    await unlessInterrupted(signal, () => fill(file));
    await file.sync().catch(failed);
    await rename(temporary, target).catch(failed);
  } finally {
    await file.close();
    await rm(temporary, { force: true });
  }
}

/** A file that the shell made cannot be removed from here, but a failure leaves it empty. */
export async function writeToStdout(chunks: Chunks): Promise<void> {
  const output = fstatSync(STDOUT);
  if (!output.isFile()) {
    for await (const chunk of chunks)
      if (!process.stdout.write(chunk)) await once(process.stdout, "drain");
    return;
  }
  const signal = untilInterrupted();
  let writing: Promise<void> | undefined;
  try {
    await unlessInterrupted(signal, async () => {
      for await (const chunk of chunks) {
        signal.throwIfAborted();
        // process.stdout would overlook a write that a full disk has cut short.
        writing = promisify(writeFile)(STDOUT, chunk);
        await writing;
      }
    });
  } catch (error) {
    await writing?.catch(() => {});
    const isOursAlone = output.size === 0 && output.ino !== fstatSync(STDERR).ino;
    if (isOursAlone) ftruncateSync(STDOUT);
    throw error;
  }
}
