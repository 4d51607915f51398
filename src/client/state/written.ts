// What this client wrote in a name's files. A signature by the owner key does not tell the owner's
// text from a thief's, so once that key is replaced, only this record vouches for any of it.

import { concatBytes, equalBytes, fromHex, NO_BYTES, toHex } from "../../protocol/base/bytes.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import type { FileName } from "../../protocol/records/files.js";
import type { Claim } from "../claims/claim.js";
import type { Pin } from "./pin.js";

const NEWLINE = 0x0a;

export function writtenIn(pin: Pin | undefined, file: FileName): Uint8Array {
  return fromHex(pin?.written?.[file] ?? "");
}

/** The pin after a write. `own` is this client's part of the file, if that is not all of it. */
export function withWritten(pin: Pin, { files: { key, gua } }: Claim, own?: Uint8Array): Pin {
  const { written: earlier, ...rest } = pin;
  const written = { ...earlier };
  if (key !== undefined) delete written.key;
  if (gua !== undefined) delete written.gua;
  if (key && key.content.length > 2 * KEY_BYTES) written.key = toHex(own ?? key.content);
  if (gua) written.gua = toHex(own ?? gua.content);
  return Object.keys(written).length > 0 ? { ...rest, written } : rest;
}

/**
 * `content` without the text that is in none of `written`. The text of `gua` is its lines after the
 * address, each judged alone. That of `key` is whatever follows the two keys, judged as a whole.
 */
export function ownPart(file: FileName, content: Uint8Array, ...written: Uint8Array[]): Uint8Array {
  if (file === "gua") {
    const known = new Set(["", ...written.flatMap((gua) => linesOf(gua).slice(1).map(bareLine))]);
    return concatBytes(...linesOf(content).filter((line, at) => !at || known.has(bareLine(line))));
  }
  if (file === "pki") return NO_BYTES;
  const tail = content.subarray(2 * KEY_BYTES);
  const isOwn = written.some((key) => equalBytes(key.subarray(2 * KEY_BYTES), tail));
  return isOwn ? content : content.subarray(0, 2 * KEY_BYTES);
}

/**
 * This client's part of a file that it has edited. An edit may copy or rework what others wrote in
 * `before`, so then only what was its own already counts, and what it says that it has `added`.
 */
export function ownPartOfEdit(
  file: FileName,
  written: Uint8Array,
  before: Uint8Array,
  after: Uint8Array,
  added: Uint8Array = NO_BYTES,
): Uint8Array {
  const wasAllOwn = equalBytes(ownPart(file, before, written), before);
  return wasAllOwn ? after : ownPart(file, after, written, added);
}

/** With their line ends. */
function linesOf(bytes: Uint8Array): Uint8Array[] {
  const lines: Uint8Array[] = [];
  for (let start = 0, end = 0; start < bytes.length; start = end) {
    end = bytes.indexOf(NEWLINE, start) + 1 || bytes.length;
    lines.push(bytes.subarray(start, end));
  }
  return lines;
}

function bareLine(line: Uint8Array): string {
  return toHex(line.at(-1) === NEWLINE ? line.subarray(0, -1) : line);
}
