// Writes sealed and signed messages as text, and reads them back from any form in which they
// travel.

import { fromHex, toBytes } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import { decodeText, readBinaryFile } from "../../protocol/base/text.js";
import {
  AGE_LABEL,
  AGE_MAGIC,
  base64Digits,
  base64Lines,
  beginPattern,
  boundary,
  fromBase64Digits,
  splitAtEnd,
  withoutQuotedPrintable,
  withQuoteDepth,
} from "./armor-text.js";

/** These are also the names of the fields that hold a message in the output of `densys --json`. */
export type MessageKind = "box" | "signed" | "signature";

const KINDS: Record<MessageKind, { label: string; noun: string; use: string }> = {
  box: { label: "DENSYS SEALED MESSAGE", noun: "a sealed message", use: "open it" },
  signed: { label: "DENSYS SIGNED MESSAGE", noun: "a signed message", use: "verify it" },
  signature: {
    label: "DENSYS SIGNATURE",
    noun: "a detached signature",
    use: "give it to verify as --signature, with the message that it signs",
  },
};

/** What starts a message inside a longer text. */
interface Marker {
  kind: MessageKind;
  form: "armor" | "json" | "age";
  pattern: string;
}

const MARKERS: Marker[] = [
  { kind: "box", form: "age", pattern: beginPattern(AGE_LABEL) },
  ...(Object.keys(KINDS) as MessageKind[]).flatMap((kind): Marker[] => [
    { kind, form: "armor", pattern: beginPattern(KINDS[kind].label) },
    { kind, form: "json", pattern: fieldPattern(kind) },
  ]),
];

interface Block extends Marker {
  /** How many times it has been quoted. */
  depth: number;
  /** All the text after the marker. */
  rest: string;
}

/** Larger input that starts with binary data is taken as raw, and not searched for armour. */
const SEARCHED_BYTES = 1024 * 1024;

/** Text that survives mail, chat and the clipboard. */
export function armor(kind: MessageKind, bytes: Uint8Array): string {
  const { label } = KINDS[kind];
  return boundary("BEGIN", label) + base64Lines(bytes) + boundary("END", label);
}

/**
 * The bytes of a message in any form: raw, armour, the command's JSON, base64 or hex, also as a
 * mail program or Windows leaves them. Input in no known form comes back as it is.
 */
export function unarmor(kind: MessageKind, input: string | Uint8Array): Uint8Array {
  if (typeof input !== "string" && isRaw(kind, input)) return input;
  const text = withoutQuotedPrintable(typeof input === "string" ? input : decodeText(input));
  const block = newestBlock(kind, text);
  if (block?.kind === kind) {
    if (block.form === "age") return toBytes(input);
    return (block.form === "armor" ? inArmor : inJson)(block.rest);
  }
  const inner = inResult(kind, text);
  if (inner) return inner;
  if (block && block.form !== "age") throw otherKind(kind, KINDS[block.kind]);
  if (kind !== "box" && (block || text.startsWith(AGE_MAGIC)))
    throw otherKind(kind, { ...KINDS.box, noun: "an age file" });
  const bytes = toBytes(input);
  return (kind === "signature" && bareSignature(bytes)) || inDigits(text) || bytes;
}

/**
 * Whether the input is raw bytes. The text of a raw signed message may itself contain armour or
 * JSON, so only the first 64 bytes, where its signature would be, are looked at.
 */
export function isRaw(kind: MessageKind, input: Uint8Array): boolean {
  const start = input.subarray(0, SIGNATURE_BYTES);
  // A signature ends with a little-endian scalar below 2^253, so its last byte is at most 0x10.
  const mayBeSignature = (start[SIGNATURE_BYTES - 1] ?? 0xff) <= 0x10;
  return (kind === "signed" ? mayBeSignature : input.length > SEARCHED_BYTES) && !isText(start);
}

/** Tells text from random bytes: 64 of those have about 57 distinct values, and text far fewer. */
function isText(start: Uint8Array): boolean {
  const asUtf8 = new TextDecoder().decode(start, { stream: true });
  return new Set(start).size <= 40 || !/[^\P{Cc}\s]|\ufffd/u.test(asUtf8);
}

/**
 * The message that a letter is about, as opposed to the older ones that it quotes: the least quoted
 * block, and among those the first, of the wanted kind if there is one.
 */
export function newestBlock(wanted: MessageKind, text: string): Block | undefined {
  const anyMarker = new RegExp(MARKERS.map(({ pattern }) => `(${pattern})`).join("|"), "g");
  let best: Block | undefined;
  for (const { match, depth } of withQuoteDepth(text, anyMarker)) {
    const marker = MARKERS[match.slice(1).findIndex(Boolean)] as Marker;
    const isBetterKind = marker.kind === wanted && best?.kind !== wanted;
    if (!best || depth < best.depth || (depth === best.depth && isBetterKind))
      best = { ...marker, depth, rest: text.slice(match.index + match[0].length) };
    if (best.depth === 0 && best.kind === wanted) break;
  }
  return best;
}

function fieldPattern(field: MessageKind | "message"): string {
  return `[{,][\\s>]*"${field}"[\\s>]*:[\\s>]*"`;
}

function inArmor(block: string): Uint8Array {
  const { body, rest } = splitAtEnd(block);
  if (/^\W*END/.test(rest)) return fromBase64Digits(base64Digits(body));
  throw unreadable("the message is cut off before its END line; copy all of it");
}

function inJson(value: string): Uint8Array {
  const end = value.indexOf('"');
  if (end < 0) throw unreadable("the message is cut off inside its JSON; copy all of it");
  // .NET escapes "+" when it writes JSON.
  return fromBase64Digits(base64Digits(value.slice(0, end).replace(/\\u002b/gi, "+")));
}

/**
 * Looks inside the output of `open --json` or `verify --json`, as for a message signed, then
 * sealed.
 */
function inResult(kind: MessageKind, text: string): Uint8Array | undefined {
  const field = new RegExp(fieldPattern("message")).exec(text);
  return field ? unarmor(kind, inJson(text.slice(field.index + field[0].length))) : undefined;
}

function bareSignature(file: Uint8Array): Uint8Array | undefined {
  const { bytes, kind = "signature" } = readBinaryFile(file, [SIGNATURE_BYTES]) ?? {};
  return bytes?.length === SIGNATURE_BYTES && kind === "signature" ? bytes : undefined;
}

function inDigits(text: string): Uint8Array | undefined {
  if (/[^\w\s>+/=-]/.test(text)) return undefined;
  const digits = base64Digits(text.replaceAll("-", "+").replaceAll("_", "/"));
  const isHex = digits.length % 2 === 0 && !/[^0-9a-f]/i.test(digits);
  return isHex ? fromHex(digits) : fromBase64Digits(digits);
}

function otherKind(wanted: MessageKind, { noun, use }: { noun: string; use: string }): DensysError {
  return unreadable(`this is ${noun}, not ${KINDS[wanted].noun}; ${use}`);
}

function unreadable(message: string): DensysError {
  return new DensysError("not_verified", message);
}
