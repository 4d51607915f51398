import { createReadStream } from "node:fs";
import { messageOf } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { tell } from "./terminal.js";

export const MIB = 1024 * 1024;

/** A file in pieces; stdin if there is no path or it is "-". */
export async function* streamInput(path: string | undefined): AsyncGenerator<Buffer> {
  const fromStdin = path === undefined || path === "-";
  if (fromStdin && process.stdin.isTTY) tell("Reading from the terminal; end with Ctrl-D.");
  try {
    yield* fromStdin ? process.stdin : createReadStream(path);
  } catch (error) {
    throw new Error(`cannot read ${fromStdin ? "standard input" : quote(path)}: ${causeOf(error)}`);
  }
}

/** Stops as soon as the input is over `limit`. */
export function readInput(
  path: string | undefined,
  limit: number,
  tooLarge = (): Error => new Error(`the input is too large; the limit is ${describeSize(limit)}`),
): Promise<Buffer> {
  return readWhole(streamInput(path), limit, tooLarge);
}

export async function readWhole(
  input: AsyncIterable<Uint8Array>,
  limit: number,
  tooLarge: () => Error,
): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let length = 0;
  for await (const chunk of input) {
    length += chunk.length;
    if (length > limit) throw tooLarge();
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

export function describeSize(bytes: number): string {
  return bytes < MIB ? `${bytes} bytes` : `${Number((bytes / MIB).toFixed(1))} MiB`;
}

/** A file error's words, without its code and path. */
export function causeOf(error: unknown): string {
  return messageOf(error).replace(/^E\w+: ([^,]+),.*/s, "$1");
}
