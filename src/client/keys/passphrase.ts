// Encryption under a passphrase, in the age format (scrypt). The age library is large and seldom
// needed, so it is loaded on demand.

import { DensysError, messageOf } from "../../protocol/base/errors.js";
import { decodeText } from "../../protocol/base/text.js";

const ARMOR = /-----BEGIN AGE ENCRYPTED FILE-----.*/s;

export function isAgeFile(file: string | Uint8Array): boolean {
  const text = textOf(file);
  return /^\s*-----BEGIN AGE ENCRYPTED FILE-----|^age-encryption\.org\/v1\n/.test(text);
}

/** Returns an armoured age file, which survives being pasted. */
export async function encryptWithPassphrase(text: string, passphrase: string): Promise<string> {
  if (!passphrase) throw new DensysError("invalid_key", "the passphrase is empty; choose one");
  const { Encrypter, armor } = await import("age-encryption");
  const encrypter = new Encrypter();
  // Keyboards differ in whether an accented letter is one code point or two, so use NFC.
  encrypter.setPassphrase(passphrase.normalize());
  return armor.encode(await encrypter.encrypt(text));
}

/** Returns undefined if the passphrase is wrong, and throws if the file is damaged. */
export async function decryptWithPassphrase(
  file: string | Uint8Array,
  passphrase: string,
): Promise<Uint8Array | undefined> {
  const { Decrypter, armor } = await import("age-encryption");
  const decrypter = new Decrypter();
  // Other age tools do not normalise the passphrase, so try it as typed too.
  for (const spelling of new Set([passphrase.normalize(), passphrase]))
    decrypter.addPassphrase(spelling);
  const armored = ARMOR.exec(textOf(file))?.[0].replace(/\s*\n\s*/g, "\n");
  try {
    return await decrypter.decrypt(armored ? armor.decode(armored) : (file as Uint8Array));
  } catch (cause) {
    if (messageOf(cause).startsWith("no identity matched")) return undefined;
    throw new DensysError("invalid_key", "the key file is damaged; use another copy", { cause });
  }
}

function textOf(file: string | Uint8Array): string {
  return typeof file === "string" ? file : decodeText(file);
}
