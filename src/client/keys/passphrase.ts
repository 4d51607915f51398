import { DensysError, messageOf } from "../../protocol/base/errors.js";
import { decodeText } from "../../protocol/base/text.js";

// age files under a passphrase. The library is large and seldom needed, so it loads on demand.

const ARMOR = /-----BEGIN AGE ENCRYPTED FILE-----.*/s;

export function isAgeFile(file: string | Uint8Array): boolean {
  const text = textOf(file);
  return /^\s*-----BEGIN AGE ENCRYPTED FILE-----|^age-encryption\.org\/v1\n/.test(text);
}

/** Armoured, so that it survives being pasted. */
export async function encryptWithPassphrase(text: string, passphrase: string): Promise<string> {
  if (!passphrase) throw new DensysError("invalid_key", "the passphrase is empty; choose one");
  const { Encrypter, armor } = await import("age-encryption");
  const encrypter = new Encrypter();
  // Keyboards differ in how they spell an accented letter.
  encrypter.setPassphrase(passphrase.normalize());
  return armor.encode(await encrypter.encrypt(text));
}

/** Undefined if the passphrase is wrong. */
export async function decryptWithPassphrase(
  file: string | Uint8Array,
  passphrase: string,
): Promise<Uint8Array | undefined> {
  const { Decrypter, armor } = await import("age-encryption");
  const decrypter = new Decrypter();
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
