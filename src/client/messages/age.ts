// The age file format, encrypted to the same X25519 keys as a sealed box. It streams, so a file can
// have any size. The age library is loaded on demand.

import { bech32 } from "@scure/base";
import { toBytes } from "../../protocol/base/bytes.js";
import { DensysError, messageOf } from "../../protocol/base/errors.js";
import { decodeText, decodeTextStream } from "../../protocol/base/text.js";
import type { Identity } from "../keys/identity.js";
import { isRaw, newestBlock, unarmor } from "./armor.js";
import {
  AGE_LABEL,
  AGE_MAGIC,
  base64Digits,
  base64Lines,
  boundary,
  fromBase64Digits,
  LINE_BYTES,
  splitAtEnd,
  withoutQuotedPrintable,
} from "./armor-text.js";
import {
  type Chunks,
  chunksOf,
  fromStream,
  gather,
  inMultiplesOf,
  peek,
  toStream,
} from "./chunks.js";
import { open, openingSecretsOf, sealingKeyOf } from "./sealed-box.js";

/** The age header must end within this: about 2,600 recipients. */
const START_BYTES = 256 * 1024;

/** What `age --recipient` takes for the name with this `key` file. */
export function ageRecipient(keyFile: Uint8Array): string {
  return bech32.encodeFromBytes("age", sealingKeyOf(keyFile));
}

/** An X25519 secret as a line of the file that `age --identity` takes. */
export function ageIdentity(secret: Uint8Array): string {
  return bech32.encodeFromBytes("age-secret-key-", secret).toUpperCase();
}

/** Encrypts to each of these `key` files. */
export async function* sealAge(keyFiles: Uint8Array[], message: Chunks): Chunks {
  const { Encrypter } = await import("age-encryption");
  const encrypter = new Encrypter();
  for (const recipient of new Set(keyFiles.map(ageRecipient))) encrypter.addRecipient(recipient);
  yield* fromStream(await encrypter.encrypt(toStream(message)));
}

/**
 * Says whether input is an age file, raw or armoured, and gives it back without that armour. It
 * sees only the start, so it says no to a quoted block, which a newer message may follow.
 */
export async function recognizeAge(input: Chunks): Promise<{ isAge: boolean; file: Chunks }> {
  const { start, all } = await peek(input, START_BYTES);
  if (isRawAge(start)) return { isAge: true, file: all };
  const isAge = ageBlockIn(start)?.depth === 0;
  return { isAge, file: isAge ? unarmorAge(all) : all };
}

/**
 * Decrypts an age file. Each chunk is authenticated, but the message is known to be complete only
 * once the iteration has ended without an error.
 */
export async function* openAge(recipients: Identity[], file: Chunks): Chunks {
  const { Decrypter } = await import("age-encryption");
  const decrypter = new Decrypter();
  for (const secret of recipients.flatMap(openingSecretsOf))
    decrypter.addIdentity(ageIdentity(secret));
  const { start, all } = await peek(file, START_BYTES);
  const header = new TextDecoder().decode(start);
  if (!header.includes("\n--- ")) throw damaged();
  // A failure to read the input must not be reported as a damaged file.
  let readError: unknown;
  async function* watched(): Chunks {
    try {
      yield* all;
    } catch (error) {
      readError = error;
      throw error;
    }
  }
  try {
    yield* fromStream(await decrypter.decrypt(toStream(watched())));
  } catch (cause) {
    if (readError) throw readError;
    throw messageOf(cause).startsWith("no identity matched")
      ? notForTheseKeys(header)
      : damaged(cause);
  }
}

/** Opens a sealed box or an age file that fits in memory, in any of their forms. */
export async function openAnyForm(
  recipients: Identity[],
  input: string | Uint8Array,
): Promise<Uint8Array> {
  const outer = ageFileIn(toBytes(input));
  if (outer) return gather(openAge(recipients, outer));
  const bytes = unarmor("box", input);
  const inner = ageFileIn(bytes);
  return inner ? gather(openAge(recipients, inner)) : open(recipients, bytes);
}

function ageFileIn(whole: Uint8Array): Chunks | undefined {
  if (isRawAge(whole)) return chunksOf(whole);
  return ageBlockIn(whole) && unarmorAge(chunksOf(whole));
}

/** The newest block of a text, if that is age's. */
function ageBlockIn(input: Uint8Array): { depth: number } | undefined {
  const searched = isRaw("box", input) ? input.subarray(0, START_BYTES) : input;
  const block = newestBlock("box", withoutQuotedPrintable(decodeText(searched)));
  return block?.form === "age" ? block : undefined;
}

function isRawAge(file: Uint8Array): boolean {
  return new TextDecoder().decode(file.subarray(0, AGE_MAGIC.length)) === AGE_MAGIC;
}

function notForTheseKeys(header: string): DensysError {
  const why = header.includes("\n-> X25519 ")
    ? "it is sealed to another key"
    : "it is for a passphrase or another kind of key, such as an SSH key; use age itself";
  return new DensysError("not_verified", `the age file does not open: ${why}`);
}

function damaged(cause?: unknown): DensysError {
  const message = "the age file is cut off or damaged; get another copy";
  return new DensysError("not_verified", message, { cause });
}

/** Streams age's armour. The library's own encoder needs the whole file in memory. */
export async function* armorAge(file: Chunks): Chunks {
  yield toBytes(boundary("BEGIN", AGE_LABEL));
  for await (const lines of inMultiplesOf(LINE_BYTES, file)) yield toBytes(base64Lines(lines));
  yield toBytes(boundary("END", AGE_LABEL));
}

/**
 * Streams the bytes out of age's armour, even if a mail program has quoted it. The first chunk must
 * hold the BEGIN line. A missing END line is not checked, since decryption detects truncation.
 */
export async function* unarmorAge(armored: Chunks): Chunks {
  let [held, digits, isFirst, hasEnded] = ["", "", true, false];
  for await (const piece of decodeTextStream(armored)) {
    if (hasEnded) continue;
    const raw = held + piece;
    // A quoted-printable escape may go on in the next piece.
    held = /(=C2)?(=[^=]?)?$/.exec(raw.slice(-5))?.[0] ?? "";
    const text = withoutQuotedPrintable(raw.slice(0, raw.length - held.length));
    const { body, rest } = splitAtEnd(isFirst ? (newestBlock("box", text)?.rest ?? "") : text);
    [isFirst, hasEnded] = [false, rest !== ""];
    digits += base64Digits(body);
    const whole = digits.length - (digits.length % 4);
    yield fromBase64Digits(digits.slice(0, whole));
    digits = digits.slice(whole);
  }
  yield fromBase64Digits(digits);
}
