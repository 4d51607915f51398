// Base64 between a BEGIN and an END line, and what mail programs do to it: quoting, new line
// breaks, quoted-printable, and typographer's dashes and spaces.

export const LINE_BYTES = 48;
export const AGE_LABEL = "AGE ENCRYPTED FILE";
export const AGE_MAGIC = "age-encryption.org/";

const MAX_MAIL_LINE = 1000;
const DASH = /[-\u2010-\u2015]/;

export function boundary(edge: "BEGIN" | "END", label: string): string {
  return `-----${edge} ${label}-----\n`;
}

export function base64Lines(bytes: Uint8Array): string {
  const lines: string[] = [];
  for (let start = 0; start < bytes.length; start += LINE_BYTES) {
    const line = bytes.subarray(start, start + LINE_BYTES) as unknown as number[];
    lines.push(btoa(String.fromCharCode.apply(null, line)), "\n");
  }
  return lines.join("");
}

/** Decodes quoted-printable. Plain base64 is unharmed, since it has "=" only as padding. */
export function withoutQuotedPrintable(text: string): string {
  return text
    .replace(/=\r?\n/g, "")
    .replace(/=([0-9A-F]{2})/g, (_escape, code) => String.fromCharCode(Number.parseInt(code, 16)))
    .replaceAll("\xc2\xa0", " ");
}

/** A pattern for the BEGIN line with this label. */
export function beginPattern(label: string): string {
  const words = `BEGIN ${label}`.replaceAll(" ", "[\\s>|]+");
  return `${DASH.source} ?${words}(?:[\\s>|]{0,40}${DASH.source}){1,5}`;
}

/** Each match of a global pattern, with how many times its line has been quoted. */
export function* withQuoteDepth(
  text: string,
  pattern: RegExp,
): Generator<{ match: RegExpExecArray; depth: number }> {
  let [from, depth] = [0, 0];
  for (const match of text.matchAll(pattern)) {
    const before = text.slice(Math.max(from, match.index - MAX_MAIL_LINE), match.index);
    const lineStart = Math.max(before.lastIndexOf("\n"), before.lastIndexOf("\r")) + 1;
    // Not only leading marks count, since a line that ends in "=" has been joined to the next.
    if (from === 0 || lineStart > 0)
      depth = before.slice(lineStart).replace(/<[^<>]*>|[^>|]/g, "").length;
    from = match.index + 1;
    yield { match, depth };
  }
}

/** Splits at the dash that starts the END line. `rest` is empty if there is none. */
export function splitAtEnd(text: string): { body: string; rest: string } {
  const end = text.search(DASH);
  return end < 0 ? { body: text, rest: "" } : { body: text.slice(0, end), rest: text.slice(end) };
}

export function base64Digits(text: string): string {
  return text.replace(/[^A-Za-z0-9+/]+/g, "");
}

/**
 * Decodes base64, dropping a last digit that makes no whole byte. Damage is not reported here:
 * verifying or decrypting detects it.
 */
export function fromBase64Digits(digits: string): Uint8Array {
  const characters = atob(digits.length % 4 === 1 ? digits.slice(0, -1) : digits);
  const bytes = new Uint8Array(characters.length);
  for (let index = 0; index < bytes.length; index++) bytes[index] = characters.charCodeAt(index);
  return bytes;
}
