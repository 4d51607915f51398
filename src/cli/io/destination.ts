// Where a command's data goes. A part of it must not be left where it could pass for the whole.

import { randomUUID } from "node:crypto";
import { fstatSync, ftruncateSync } from "node:fs";
import { type FileHandle, open, realpath, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { type Chunks, chunksOf } from "../../client/messages/chunks.js";
import { toBytes } from "../../protocol/base/bytes.js";
import { quote } from "../../protocol/base/text.js";
import { causeOf } from "./failure.js";
import { unlessInterrupted, untilInterrupted } from "./lifetime.js";
import { STDOUT, stdoutIsStream, writeWholeOutput } from "./output.js";
import { textOf } from "./terminal.js";
import { fillAndClose, writeWholeFile } from "./whole-file.js";

const STDERR = 2;
/** Names for a file that the shell has opened, perhaps to append to it. */
const DESCRIPTOR = /^\/(dev\/std(out|err)|(dev|proc\/self)\/fd\/\d+)$/;

/** The file appears, or is replaced, only when all of it is there. */
export async function writeToPath(path: string, chunks: Chunks, mode: number): Promise<void> {
  const fill = async (file: FileHandle): Promise<void> => {
    for await (const chunk of chunks) await file.writeFile(chunk);
  };
  const old = await stat(path).catch(() => undefined);
  try {
    // A device or a pipe must not be replaced.
    if (old && (!old.isFile() || DESCRIPTOR.test(path)))
      return await fillAndClose(await open(path, old.isFile() ? "a" : "w"), fill);
    const target = old ? await realpath(path) : path;
    const temporary = join(dirname(target), `.densys-${randomUUID()}.tmp`);
    const signal = untilInterrupted();
    await writeWholeFile(
      target,
      { temporary, mode: mode & (old?.mode ?? mode), existing: "replace" },
      (file) => unlessInterrupted(signal, () => fill(file)),
    );
  } catch (error) {
    // A failure of the source has its own words already.
    throw (error as NodeJS.ErrnoException).syscall ? cannotWrite(path, error) : error;
  }
}

export function cannotWrite(path: string, cause: unknown): Error {
  return new Error(`cannot write ${quote(path)}: ${causeOf(cause)}`);
}

/** A file that the shell made cannot be removed from here, but a failure leaves it empty. */
export async function writeToStdout(data: string | Uint8Array | Chunks): Promise<void> {
  const chunks =
    typeof data === "string" || data instanceof Uint8Array ? chunksOf(toBytes(data)) : data;
  const copy = (signal?: AbortSignal): Promise<void> =>
    writeWholeOutput(async (write) => {
      for await (const chunk of chunks) {
        signal?.throwIfAborted();
        await write(chunk);
      }
    });
  if (!stdoutIsNewFile()) return copy();
  const signal = untilInterrupted();
  try {
    await unlessInterrupted(signal, () => copy(signal));
  } catch (error) {
    if (fstatSync(STDOUT).size > 0) ftruncateSync(STDOUT);
    throw error;
  }
}

/** `print` for lines that are data. */
export function printWhole(...lines: string[]): Promise<void> {
  return writeToStdout(textOf(lines));
}

/** Whether it is a file that will hold our data and nothing else. */
function stdoutIsNewFile(): boolean {
  if (stdoutIsStream()) return false;
  const output = fstatSync(STDOUT);
  return output.isFile() && output.size === 0 && output.ino !== fstatSync(STDERR).ino;
}
