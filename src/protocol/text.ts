import { base64nopad, hex } from "@scure/base";

const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Escapes whatever could break a line, steer a terminal or reorder the text around it. */
export function printable(text: string): string {
  return text.replace(
    UNPRINTABLE,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** Someone else's text, made safe to stand in a message. */
export function quote(text: string): string {
  return `"${printable(text.length > 255 ? `${text.slice(0, 60)}…` : text)}"`;
}

/** One word that a POSIX shell reads back as `text`. */
export function shellWord(text: string): string {
  return /^[\p{L}\p{N}_@%+:,./-]+$/u.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** A name as the last argument of a densys command. */
export function nameArgument(name: string): string {
  return `${name.startsWith("-") ? "-- " : ""}${shellWord(name)}`;
}

/** Reads a text file as editors save it: UTF-8 or UTF-16, any BOM, any line ends. */
export function decodeText(bytes: Uint8Array): string {
  return new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, "\n");
}

/** The same for a file too large to hold, leaving its line ends as they are. */
export async function* decodeTextStream(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<string> {
  let decoder: TextDecoder | undefined;
  for await (const chunk of chunks) {
    decoder ??= new TextDecoder(encodingOf(chunk));
    yield decoder.decode(chunk, { stream: true });
  }
  yield decoder?.decode() ?? "";
}

function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return "utf-16be";
  return "utf-8";
}

/** Bytes written as hex or base64, in any of the usual ways. */
export function decodeBinaryText(text: string): Uint8Array | undefined {
  const compact = text.replace(/\s+/g, "").replace(/^b?(["'])(.*)\1$/, "$2");
  const digits = compact.replace(/^0x/i, "").replaceAll(":", "");
  try {
    if (/^[0-9a-f]+$/i.test(digits)) return hex.decode(digits);
    return base64nopad.decode(
      compact
        .replace(/={1,2}$/, "")
        .replaceAll("-", "+")
        .replaceAll("_", "/"),
    );
  } catch {
    return undefined;
  }
}
