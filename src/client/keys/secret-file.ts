// Recognises a file of secret keys, for the command and the owner's page alike, and holds the
// errors that the readers of each kind share.

import { DensysError } from "../../protocol/base/errors.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import { decodeText } from "../../protocol/base/text.js";
import { startsWithKey } from "../../protocol/pki/format/layout.js";
import { decryptWithPassphrase, isAgeFile } from "./passphrase.js";

/** Calls `open` with a passphrase, and may try another if `open` throws `WrongPassphrase`. */
export interface PassphraseSource {
  use<T>(open: (passphrase: string) => Promise<T>): Promise<T>;
}

export class WrongPassphrase extends DensysError {
  /** From `whiteSpaceHint`. */
  readonly hint: string | undefined;

  constructor(message = "the key file does not open with this passphrase", hint?: string) {
    super("invalid_key", hint ? `${message}; ${hint}` : message);
    this.hint = hint;
  }
}

/** Advice, if one of these wrong passphrases is right but for white space at an end. */
export async function whiteSpaceHint(
  open: (passphrase: string) => Promise<unknown>,
  wrong: string[],
): Promise<string | undefined> {
  for (const passphrase of wrong) {
    const tried = new Set(["", passphrase]);
    // Each try costs a run of scrypt, so only the likeliest missing space is among them.
    for (const [variant, how] of [
      [passphrase.trimEnd(), "without the white space at its end"],
      [passphrase.trimStart(), "without the white space at its start"],
      [passphrase.trim(), "without the white space at its start and end"],
      [`${passphrase.trim()} `, "with one space at its end"],
    ] as const) {
      if (tried.has(variant)) continue;
      tried.add(variant);
      try {
        await open(variant);
        return `it would be right ${how}`;
      } catch (error) {
        if (!(error instanceof WrongPassphrase)) throw error;
      }
    }
  }
  return undefined;
}

/** A source with one passphrase to try. `get` is called only if a file needs it. */
export function onePassphrase(get: () => string): PassphraseSource {
  return {
    async use(open) {
      const passphrase = get();
      try {
        return await open(passphrase);
      } catch (error) {
        if (!(error instanceof WrongPassphrase)) throw error;
        throw new WrongPassphrase(error.message, await whiteSpaceHint(open, [passphrase]));
      }
    },
  };
}

export async function decryptSecretFile(
  file: string | Uint8Array,
  passphrase: string,
): Promise<Uint8Array> {
  const content = await decryptWithPassphrase(file, passphrase);
  if (content) return content;
  throw new WrongPassphrase();
}

/** What a file of secret keys is meant as. Its reader finds out whether it is intact. */
type KeyFileKind =
  /** Any of the others, inside an age file under a passphrase. */
  | "encrypted"
  /** What `Identity.export` or `writeKeyExport` wrote. */
  | "densys"
  /** One of the command's own key files, under `densys protect`. */
  | "protected"
  /** Another tool's JSON. */
  | "json"
  /** An OpenPGP key, secret or public. */
  | "openpgp"
  /** A PKCS#8 or OpenSSH private key. */
  | "pem"
  /** Perhaps a bare seed. */
  | "other";

export function recognizeKeyFile(file: Uint8Array): KeyFileKind {
  if (isAgeFile(file)) return "encrypted";
  const text = decodeText(file).trim();
  if (/"densys-keys?-1"/.test(text)) return "densys";
  if (text.includes('"densys-protected-key-1"')) return "protected";
  // Raw key bytes are random, so by chance they may start like JSON or an OpenPGP packet.
  if (file.length > 3 * KEY_BYTES) {
    if (/^\{\s*"/.test(text)) return "json";
    if (startsWithKey(file) || text.includes("-----BEGIN PGP")) return "openpgp";
  }
  return text.includes("PRIVATE KEY-----") ? "pem" : "other";
}

/**
 * Runs a library's key parser, with a passphrase from `ask` if the key is encrypted. Its errors are
 * replaced with ours, since they help little and could quote the secret.
 */
export function readOrRefuse<T>(
  read: (passphrase?: string) => T | Promise<T>,
  ask?: PassphraseSource | false,
): Promise<T> {
  const once = async (passphrase?: string): Promise<T> => {
    try {
      return await read(passphrase);
    } catch {
      throw ask ? new WrongPassphrase() : unreadable("is damaged; export it again");
    }
  };
  return ask ? ask.use(once) : once();
}

export function publicKeyGiven(): DensysError {
  return unreadable(
    "is a public key, not a secret one; give the secret key (with gpg: --export-secret-keys)",
  );
}

/**
 * Throws for an age identity (from `densys export --format age` or `age-keygen`), which users
 * easily mistake for a backup of a name.
 */
export function refuseAgeIdentity(text: string): void {
  if (!/^\s*AGE-SECRET-KEY-/im.test(text)) return;
  throw unreadable(
    "is for age -d -i, and is no backup of a name; give a file that densys export wrote without --format age",
  );
}

export function notEd25519(kind: string | undefined): DensysError {
  return unreadable(`is of type ${kind}; densys needs an Ed25519 key`);
}

export function unreadable(fault: string): DensysError {
  return new DensysError("invalid_key", `the key file ${fault}`);
}
