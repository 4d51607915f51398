import { createReadStream } from "node:fs";
import { messageOf } from "../protocol/errors.js";
import { quote } from "../protocol/text.js";
import { tell } from "./terminal.js";

/** A file in pieces; stdin if there is no path or it is "-". */
export async function* streamInput(path: string | undefined): AsyncGenerator<Buffer> {
  const fromStdin = path === undefined || path === "-";
  if (fromStdin && process.stdin.isTTY) tell("Reading from the terminal; end with Ctrl-D.");
  try {
    yield* fromStdin ? process.stdin : createReadStream(path);
  } catch (error) {
    const cause = messageOf(error).replace(/^E\w+: ([^,]+),.*/s, "$1");
    throw new Error(`cannot read ${fromStdin ? "standard input" : quote(path)}: ${cause}`);
  }
}

/** Stops as soon as the input is over `limit`. */
export async function readInput(
  path: string | undefined,
  limit: number,
  tooLarge = (): Error => new Error(`the input is too large; the limit is ${limit} bytes`),
): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of streamInput(path)) {
    length += chunk.length;
    if (length > limit) throw tooLarge();
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
