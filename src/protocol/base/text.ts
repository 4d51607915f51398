import { base32nopad, base64nopad, hex } from "@scure/base";
import { KEY_BYTES, SIGNATURE_BYTES } from "./limits.js";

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

const USUAL_LENGTHS = [KEY_BYTES, SIGNATURE_BYTES];

// python-ed25519 puts a prefix of the caller's choice in front. These are the customary ones.
const PREFIXES = {
  secret: /^(priv(ate)?|secret|seed|sign(ing)?|sk)(-?key)?(-?v?\d+)?[-:]/i,
  public: /^(pub(lic)?|verf|verify(ing)?|vk|pk)(-?key)?(-?v?\d+)?[-:]/i,
  signature: /^sig(nature)?(-?v?\d+)?[-:]/i,
};
const ANY_PREFIX = /^[a-z][\w.:-]{0,30}[-:_]$/i;

interface Binary {
  bytes: Uint8Array;
  /** What its prefix says that it is. */
  kind?: keyof typeof PREFIXES;
}

/** Bytes written as hex, base32 or base64, in any of the usual ways. */
export function decodeBinaryText(text: string): Uint8Array | undefined {
  return readBinaryText(text)?.bytes;
}

/** The alphabets overlap, so a reading with the length of a key or a signature wins. */
export function readBinaryText(text: string): Binary | undefined {
  const compact = text.replace(/\s+/g, "").replace(/^b?(["'])(.*)\1$/, "$2");
  const whole = readingsOf(compact);
  const plain = whole.find(hasUsualLength);
  if (plain) return { bytes: plain };
  for (const prefix of prefixesOf(compact)) {
    const bytes = readingsOf(compact.slice(prefix.length)).find(hasUsualLength);
    if (bytes) return { bytes, kind: kindOf(prefix) };
  }
  return whole[0] && !kindOf(compact) ? { bytes: whole[0] } : undefined;
}

/** The same for a file, which may also hold the raw bytes, at one of `rawLengths`. */
export function readBinaryFile(file: Uint8Array, rawLengths: number[]): Binary | undefined {
  const text = decodeText(file);
  // Random bytes are as good as never all printable, so text is never mistaken for raw bytes.
  if (/^[\s!-~]*$/.test(text)) return readBinaryText(text);
  if (file.length > 2 * SIGNATURE_BYTES) return undefined;
  const characters = String.fromCharCode(...file);
  const prefixes = prefixesOf(characters);
  // An editor or `echo` may have added a BOM or a line end.
  const bom = characters.startsWith("\xef\xbb\xbf") ? [characters.slice(0, 3)] : [];
  for (const prefix of [...prefixes.filter(kindOf), ...bom, "", ...prefixes]) {
    for (const end of rawLengths.map((length) => prefix.length + length)) {
      if (end <= file.length && /^\s{0,4}$/.test(characters.slice(end)))
        return { bytes: file.subarray(prefix.length, end), kind: kindOf(prefix) };
    }
  }
  return undefined;
}

function prefixesOf(text: string): string[] {
  const starts = Array.from({ length: 32 }, (_, index) => text.slice(0, index + 1));
  return starts.filter((start) => ANY_PREFIX.test(start));
}

function kindOf(prefix: string): Binary["kind"] {
  return (["secret", "public", "signature"] as const).find((kind) => PREFIXES[kind].test(prefix));
}

function hasUsualLength({ length }: Uint8Array): boolean {
  return USUAL_LENGTHS.includes(length);
}

function readingsOf(text: string): Uint8Array[] {
  const digits = text.replace(/^0x/i, "").replaceAll(":", "");
  const unpadded = text.replace(/={1,6}$/, "");
  const decoders = /^[0-9a-f]+$/i.test(digits)
    ? [() => hex.decode(digits)]
    : [
        () => base32nopad.decode(/[A-Z]/.test(unpadded) ? unpadded : unpadded.toUpperCase()),
        () => base64nopad.decode(unpadded.replaceAll("-", "+").replaceAll("_", "/")),
      ];
  return decoders.flatMap((decode) => {
    try {
      return [decode()];
    } catch {
      return [];
    }
  });
}
