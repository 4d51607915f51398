import { fstatSync, fsync, writeFile } from "node:fs";
import { promisify } from "node:util";
import { hasCode, messageOf } from "../../protocol/base/errors.js";
import { report } from "./failure.js";

const STDOUT = 1;

/** Ends a command whose output fails. A reader that has gone, as `head` does, is no failure. */
export function endWhenOutputFails(): void {
  process.stderr.on("error", () => {});
  process.stdout.on("error", (error) => {
    if (hasCode(error, "EPIPE")) process.exit();
    report(error, false);
    process.exit(1);
  });
}

/** For a command that has to go on, or to clean up. */
export function outliveOutput(): void {
  process.stdout.removeAllListeners("error").on("error", () => {});
}

/** For output that is worthless unless all of it arrives: any loss is an error. */
export async function writeWholeOutput<T>(
  fill: (write: (text: string) => Promise<void>) => Promise<T>,
): Promise<T> {
  outliveOutput();
  const failed = (error: unknown): never => {
    const cause = hasCode(error, "EPIPE") ? "its reader has gone" : messageOf(error);
    throw new Error(`the output is incomplete: ${cause}; do not use it`);
  };
  const isFile = fstatSync(STDOUT).isFile();
  // To a file, process.stdout overlooks a write that a full disk has cut short.
  const write: (text: string) => Promise<unknown> = isFile
    ? (text) => promisify(writeFile)(STDOUT, text)
    : promisify(process.stdout.write.bind(process.stdout));
  const result = await fill(async (text) => void (await write(text).catch(failed)));
  if (isFile) await promisify(fsync)(STDOUT).catch(failed);
  return result;
}
