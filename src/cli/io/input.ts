import { createReadStream } from "node:fs";
import { Socket } from "node:net";
import type { Readable } from "node:stream";
import { quote } from "../../protocol/base/text.js";
import { causeOf } from "./failure.js";
import { tell } from "./terminal.js";

export const MIB = 1024 * 1024;

/** For a block device, a folder or a datagram socket, Node's own stdin is an empty stand-in. */
export function standardInput(): Readable {
  const { fd } = process.stdin;
  const isUsable = process.stdin instanceof Socket || fd === undefined;
  return isUsable ? process.stdin : createReadStream("", { fd, autoClose: false });
}

/** Without a path, it is about stdin. */
export function cannotRead(path: string | undefined, cause: unknown): Error {
  const source = path === undefined ? "standard input" : quote(path);
  return new Error(`cannot read ${source}: ${causeOf(cause)}`);
}

/** A file in pieces; stdin if there is no path or it is "-". */
export async function* streamInput(path: string | undefined): AsyncGenerator<Buffer> {
  const fromStdin = path === undefined || path === "-";
  if (fromStdin && process.stdin.isTTY) tell("Reading from the terminal; end with Ctrl-D.");
  try {
    yield* fromStdin ? standardInput() : createReadStream(path);
  } catch (error) {
    throw cannotRead(fromStdin ? undefined : path, error);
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
