import { toBytes } from "../protocol/bytes.js";
import { decodeTextStream } from "../protocol/text.js";
import {
  AGE_LABEL,
  afterBegin,
  base64Digits,
  base64Lines,
  boundary,
  fromBase64Digits,
  LINE_BYTES,
  splitAtEnd,
  withoutQuotedPrintable,
} from "./armor-text.js";
import { type Chunks, inMultiplesOf } from "./chunks.js";

// age's own armour, a piece at a time. The library's needs the whole file, and takes no quoting.

export async function* armorAge(file: Chunks): Chunks {
  yield toBytes(boundary("BEGIN", AGE_LABEL));
  for await (const lines of inMultiplesOf(LINE_BYTES, file)) yield toBytes(base64Lines(lines));
  yield toBytes(boundary("END", AGE_LABEL));
}

/** The first chunk must hold the BEGIN line. The cipher notices a missing end. */
export async function* unarmorAge(armored: Chunks): Chunks {
  let [held, digits, isFirst, hasEnded] = ["", "", true, false];
  for await (const piece of decodeTextStream(armored)) {
    if (hasEnded) continue;
    const raw = held + piece;
    // A quoted-printable escape may go on in the next piece.
    held = /(=C2)?(=[^=]?)?$/.exec(raw.slice(-5))?.[0] ?? "";
    const text = withoutQuotedPrintable(raw.slice(0, raw.length - held.length));
    const { body, rest } = splitAtEnd(isFirst ? (afterBegin(text, AGE_LABEL) ?? "") : text);
    [isFirst, hasEnded] = [false, rest !== ""];
    digits += base64Digits(body);
    const whole = digits.length - (digits.length % 4);
    yield fromBase64Digits(digits.slice(0, whole));
    digits = digits.slice(whole);
  }
  yield fromBase64Digits(digits);
}
