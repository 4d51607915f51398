// Base64 between a BEGIN and an END line, and what mail programs do to it: quoting, new line
// breaks, quoted-printable, and typographer's dashes and spaces.

export const LINE_BYTES = 48;
export const AGE_LABEL = "AGE ENCRYPTED FILE";
export const AGE_MAGIC = "age-encryption.org/";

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

/** The text after the first BEGIN line with this label. */
export function afterBegin(text: string, label: string): string | undefined {
  const words = `BEGIN ${label}`.replaceAll(" ", "[\\s>|]+");
  const dash = DASH.source;
  const match = new RegExp(`${dash} ?${words}(?:[\\s>|]{0,40}${dash}){1,5}`).exec(text);
  return match ? text.slice(match.index + match[0].length) : undefined;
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
