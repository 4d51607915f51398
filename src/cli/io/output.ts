// Standard output carries either a report, which its reader may stop reading, or data that is the
// command's job, of which nothing may be lost.

import { fstatSync, fsync, writeFileSync } from "node:fs";
import { Socket } from "node:net";
import { promisify } from "node:util";
import { hasCode } from "../../protocol/base/errors.js";
import { causeOf, report } from "./failure.js";
import { ignoreUnsupported } from "./whole-file.js";

export const STDOUT = 1;

/** A pipe, socket or terminal, as opposed to a file or device. */
export function stdoutIsStream(): boolean {
  return process.stdout instanceof Socket;
}

/** Ends a command whose report fails. A reader that has gone, as `head` does, is no failure. */
export function endWhenOutputFails(): void {
  // Node overlooks a write that a full disk cuts short, and discards all output to a block device.
  if (!stdoutIsStream()) process.stdout._write = writeAll;
  process.stderr.on("error", () => {});
  process.stdout.on("error", (error) => {
    if (hasCode(error, "EPIPE")) process.exit();
    report(incomplete(error), false);
    process.exit(1);
  });
}

function writeAll(chunk: Buffer, _encoding: string, done: (error?: Error) => void): void {
  let failure: Error | undefined;
  try {
    writeFileSync(STDOUT, chunk);
  } catch (error) {
    failure = error as Error;
  }
  done(failure);
}

/** For a command that has to go on, or to clean up. */
export function outliveOutput(): void {
  process.stdout.removeAllListeners("error").on("error", () => {});
}

/** For data: any loss is an error, and a file or disk has stored all of it when this returns. */
export async function writeWholeOutput<T>(
  fill: (write: (data: string | Uint8Array) => Promise<void>) => Promise<T>,
): Promise<T> {
  outliveOutput();
  const failed = (error: unknown): never => {
    throw incomplete(error);
  };
  const write: (data: string | Uint8Array) => Promise<unknown> = promisify(
    process.stdout.write.bind(process.stdout),
  );
  const result = await fill(async (data) => {
    // Even an empty write fails on a socket whose reader has taken everything and left.
    if (data.length > 0) await write(data).catch(failed);
  });
  if (!stdoutIsStream() && !fstatSync(STDOUT).isCharacterDevice())
    await promisify(fsync)(STDOUT).catch(ignoreUnsupported).catch(failed);
  return result;
}

function incomplete(error: unknown): Error {
  const cause = hasCode(error, "EPIPE") ? "its reader has gone" : causeOf(error);
  return new Error(`the output is incomplete: ${cause}; do not use it`);
}
