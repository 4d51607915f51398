import { fromHex, toBytes } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import { decodeText, readBinaryFile } from "../../protocol/base/text.js";
import {
  AGE_LABEL,
  AGE_MAGIC,
  afterBegin,
  base64Digits,
  base64Lines,
  boundary,
  fromBase64Digits,
  splitAtEnd,
  withoutQuotedPrintable,
} from "./armor-text.js";

// Writes sealed and signed messages as text, and reads them back from any form in which they
// travel.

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
  const found = inArmor(kind, text) ?? inJson(kind, text) ?? inResult(kind, text);
  if (found) return found;
  refuseOtherKinds(kind, text);
  const bytes = toBytes(input);
  return (kind === "signature" && bareSignature(bytes)) || inDigits(text) || bytes;
}

/**
 * Whether the input is raw bytes. The text of a raw signed message may itself contain armour or
 * JSON, so only the first 64 bytes, where its signature would be, are looked at.
 */
function isRaw(kind: MessageKind, input: Uint8Array): boolean {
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

function inArmor(kind: MessageKind, text: string): Uint8Array | undefined {
  const block = afterBegin(text, KINDS[kind].label);
  if (block === undefined) return undefined;
  const { body, rest } = splitAtEnd(block);
  if (/^\W*END/.test(rest)) return fromBase64Digits(base64Digits(body));
  throw unreadable("the message is cut off before its END line; copy all of it");
}

function inJson(field: MessageKind | "message", text: string): Uint8Array | undefined {
  const value = new RegExp(`[{,][\\s>]*"${field}"[\\s>]*:[\\s>]*"([^"]*)("?)`).exec(text);
  if (!value) return undefined;
  if (!value[2]) throw unreadable("the message is cut off inside its JSON; copy all of it");
  // .NET escapes "+" when it writes JSON.
  return fromBase64Digits(base64Digits((value[1] as string).replace(/\\u002b/gi, "+")));
}

/**
 * Looks inside the output of `open --json` or `verify --json`, as for a message signed, then
 * sealed.
 */
function inResult(kind: MessageKind, text: string): Uint8Array | undefined {
  const message = inJson("message", text);
  return message && unarmor(kind, message);
}

function bareSignature(file: Uint8Array): Uint8Array | undefined {
  const { bytes, kind = "signature" } = readBinaryFile(file, [SIGNATURE_BYTES]) ?? {};
  return bytes?.length === SIGNATURE_BYTES && kind === "signature" ? bytes : undefined;
}

function inDigits(text: string): Uint8Array | undefined {
  if (/[^\w\s>+/=-]/.test(text) || afterBegin(text, AGE_LABEL)) return undefined;
  const digits = base64Digits(text.replaceAll("-", "+").replaceAll("_", "/"));
  const isHex = digits.length % 2 === 0 && !/[^0-9a-f]/i.test(digits);
  return isHex ? fromHex(digits) : fromBase64Digits(digits);
}

function refuseOtherKinds(wanted: MessageKind, text: string): void {
  const refusal = (noun: string, use: string): DensysError =>
    unreadable(`this is ${noun}, not ${KINDS[wanted].noun}; ${use}`);
  for (const kind of Object.keys(KINDS) as MessageKind[]) {
    if (kind !== wanted && (inArmor(kind, text) ?? inJson(kind, text)))
      throw refusal(KINDS[kind].noun, KINDS[kind].use);
  }
  if (wanted !== "box" && (text.startsWith(AGE_MAGIC) || afterBegin(text, AGE_LABEL)))
    throw refusal("an age file", KINDS.box.use);
}

function unreadable(message: string): DensysError {
  return new DensysError("not_verified", message);
}
