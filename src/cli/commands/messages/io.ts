// Input and output of the message commands: size limits, progress, and where a result goes.

import { fstatSync } from "node:fs";
import { stat } from "node:fs/promises";
import { type MessageKind, unarmor } from "../../../client/index.js";
import { type Chunks, chunksOf } from "../../../client/messages/chunks.js";
import { DensysError } from "../../../protocol/base/errors.js";
import { SIGNATURE_BYTES } from "../../../protocol/base/limits.js";
import { printWhole, writeToPath, writeToStdout } from "../../io/destination.js";
import { UsageError } from "../../io/failure.js";
import { describeSize, MIB, readInput, readWhole, streamInput } from "../../io/input.js";
import { STDOUT } from "../../io/output.js";
import { linesOf, print, progress } from "../../io/terminal.js";
import { base64 } from "../common/describe.js";
import type { Session } from "../common/session.js";

/** Signatures and boxes are over a whole message, so it has to fit in memory. */
const MAX_MESSAGE_BYTES = 256 * MIB;
/** Armour adds a third, and its line ends and quoting a little more. */
const MAX_WRAPPED_BYTES = 1.5 * MAX_MESSAGE_BYTES;
const MAX_SIGNATURE_FILE_BYTES = MIB;
/** Less than this passes too quickly to need a progress line. */
const QUIET_BYTES = 16 * MIB;

export type Path = string | undefined;

export interface OutputOptions {
  output?: string;
  armor?: boolean;
}

function tooLarge(advice: string): () => Error {
  return () =>
    new Error(
      `the message is too large: the limit is ${describeSize(MAX_MESSAGE_BYTES)}; ${advice}`,
    );
}

export function readMessage(path: Path, advice: string): Promise<Uint8Array> {
  return readInput(path, MAX_MESSAGE_BYTES, tooLarge(advice));
}

/** A box or a signed message, in whatever form it came. */
export function readWrapped(input: Chunks, advice: string): Promise<Uint8Array> {
  return readWhole(input, MAX_WRAPPED_BYTES, tooLarge(advice));
}

/** Often a pipe from a command that failed, which is no sign of forgery or damage. */
export function refuseEmpty(input: Uint8Array, verb: string): void {
  if (input.length > 0) return;
  throw new DensysError(
    "not_verified",
    `there is nothing to ${verb}: the input is empty; check the file or the command that it came from`,
  );
}

/** A detached signature. A file that holds none says nothing about the message. */
export async function readSignature(path: string): Promise<Uint8Array> {
  const unknownForm = (): DensysError =>
    new DensysError(
      "not_verified",
      `the signature file is in no known form, so nothing was checked; give the ${SIGNATURE_BYTES} bytes of a signature, raw, armoured or in hex, base32 or base64`,
    );
  const file = await readInput(path, MAX_SIGNATURE_FILE_BYTES, unknownForm);
  const signature = unarmor("signature", file);
  if (signature.length === SIGNATURE_BYTES) return signature;
  throw unknownForm();
}

/** The input in pieces, with a progress line if it is large. */
export async function* streamWithProgress(session: Session, path: Path, label: string): Chunks {
  const size = path && (await stat(path).catch(() => undefined))?.size;
  const line = progress(label);
  let done = 0;
  const isShown = (): boolean => done > QUIET_BYTES && !session.json;
  try {
    for await (const chunk of streamInput(path)) {
      done += chunk.length;
      if (isShown()) line.update(describeSize(done) + (size ? ` of ${describeSize(size)}` : ""));
      yield chunk;
    }
  } finally {
    if (isShown()) line.done();
  }
}

/** Writes a result to its file, as a field of the JSON, or to stdout. */
export async function deliver(
  session: Session,
  field: MessageKind | "message",
  content: Uint8Array | Chunks,
  options: OutputOptions,
  more: object = {},
): Promise<void> {
  const chunks = content instanceof Uint8Array ? chunksOf(content) : content;
  const path = pathOf(options);
  if (path !== undefined) {
    await writeToPath(path, chunks, field === "message" ? 0o600 : 0o666);
    session.result({ ...more, path });
  } else if (session.json || process.stdout.isTTY) {
    const bytes = await readWrapped(chunks, "write it to a file with -o");
    if (session.json) await printWhole(JSON.stringify({ ...more, [field]: base64(bytes) }));
    else print(linesOf(bytes));
  } else {
    await writeToStdout(chunks);
  }
}

/** JSON has base64 already, so it gets no armour inside. */
export function wantsArmor(session: Session, options: OutputOptions): boolean {
  return options.armor === true && (!session.json || pathOf(options) !== undefined);
}

export function refuseBinaryOnTerminal({ json }: Session, options: OutputOptions): void {
  if (process.stdout.isTTY && !json && !options.armor && pathOf(options) === undefined)
    throw new UsageError("the output is binary; add --armor for text, or -o with a file for it");
}

/** A command that streams would read its own output, without end after `>>`. */
export async function refuseOutputAsInput(path: Path, options: OutputOptions): Promise<void> {
  if (pathOf(options) !== undefined) return;
  const isStdin = path === undefined || path === "-";
  const input = isStdin ? fstatSync(0) : await stat(path).catch(() => undefined);
  const output = fstatSync(STDOUT);
  if (input?.isFile() && input.dev === output.dev && input.ino === output.ino)
    throw new UsageError("the input is also the output; to replace a file, name it with -o");
}

function pathOf({ output }: OutputOptions): Path {
  return output === "-" ? undefined : output;
}
