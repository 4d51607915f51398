// Key files under a passphrase. Such a file has the public keys in the clear, `secrets` (a plain
// key file, encrypted to an age key) and the wrapped key (that age key, encrypted with the
// passphrase, in the field `lock`). All of a name's files carry the same wrapped key, so each can be
// opened alone, yet scrypt runs once for all.

import { Identity, type PublicKey } from "../../client/index.js";
import { fieldsOf } from "../../client/keys/key-export.js";
import { decryptWithPassphrase, encryptWithPassphrase } from "../../client/keys/passphrase.js";
import { decryptSecretFile, WrongPassphrase } from "../../client/keys/secret-file.js";
import { equalBytes, fromHex, toHex } from "../../protocol/base/bytes.js";
import { SCHEMES } from "../../protocol/base/eddsa.js";
import { decodeText } from "../../protocol/base/text.js";
import { ownerKeyOf } from "../../protocol/records/files.js";
import type { Passphrases } from "./passphrases.js";

const PROTECTED_FORMAT = "densys-protected-key-1";

/** What can be read of a saved key without its passphrase. */
export interface PublicHalf {
  publicKey: PublicKey;
  /** The public `key` file. */
  keyFile: Uint8Array;
}

interface ProtectedKey extends PublicHalf {
  wrappedKey: string;
  secrets: string;
}

export type SavedKey = Identity | ProtectedKey;

export function hexOf({ publicKey }: PublicHalf): string {
  return toHex(publicKey.key);
}

/** The distinct wrapped keys in these files. More than one means more than one passphrase. */
export function wrappedKeysOf(keys: SavedKey[]): string[] {
  return [...new Set(keys.filter(isProtected).map(({ wrappedKey }) => wrappedKey))];
}

export function isProtected(key: SavedKey): key is ProtectedKey {
  return "wrappedKey" in key;
}

/** Undefined if the text is in another format. Throws if it is in this one, but damaged. */
export function parseProtectedKey(text: string): ProtectedKey | undefined {
  const { format, keyFile: digits, lock: wrappedKey, secrets, ...more } = fieldsOf(text);
  if (format !== PROTECTED_FORMAT) return undefined;
  const scheme = SCHEMES.find((known) => known === more.scheme);
  const hasKeys = /^([0-9a-f]{64}){1,2}$/.test(String(digits));
  if (!scheme || !hasKeys || typeof wrappedKey !== "string" || typeof secrets !== "string")
    throw damaged();
  const keyFile = fromHex(String(digits));
  return { publicKey: { scheme, key: ownerKeyOf(keyFile) }, keyFile, wrappedKey, secrets };
}

/** Opens and writes protected key files, and remembers what it has opened. */
export class KeyCipher {
  readonly #passphrases: Passphrases;
  /** The age key inside each wrapped key. */
  readonly #ageKeys = new Map<string, Promise<string>>();
  /**
   * Decrypted keys, by their public `key` file and not by their wrapped key, so that a
   * long-running command keeps working when another changes the passphrase.
   */
  readonly #opened = new Map<string, Identity>();

  constructor(passphrases: Passphrases) {
    this.#passphrases = passphrases;
  }

  /** Makes a new wrapped key. With `fresh`, the passphrase that is in use is not reused. */
  async newWrappedKey(options?: { fresh: boolean }): Promise<string> {
    const passphrase = await this.#passphrases.choose(options);
    const ageKey = await (await import("age-encryption")).generateX25519Identity();
    const wrappedKey = await encryptWithPassphrase(ageKey, passphrase);
    this.#ageKeys.set(wrappedKey, Promise.resolve(ageKey));
    return wrappedKey;
  }

  /**
   * Opens the keys of one folder. 0.2 could leave them under two passphrases, when a change was
   * interrupted, so each passphrase is tried on every wrapped key, and so is the one given as new.
   */
  async openAll(keys: SavedKey[], prompt = "Passphrase"): Promise<Identity[]> {
    const wrappedKeys = wrappedKeysOf(
      keys.filter(({ keyFile }) => !this.#opened.has(toHex(keyFile))),
    );
    const closed = (): string[] =>
      wrappedKeys.filter((wrappedKey) => !this.#ageKeys.has(wrappedKey));
    const openAny = async (passphrase: string): Promise<[string, string]> => {
      for (const wrappedKey of closed()) {
        const ageKey = await decryptWithPassphrase(wrappedKey, passphrase);
        if (ageKey) return [wrappedKey, decodeText(ageKey)];
      }
      throw new WrongPassphrase();
    };
    while (wrappedKeys.length > 1 && closed().length > 0) {
      const which = closed().length === wrappedKeys.length ? "old or new" : "the other one";
      const [wrappedKey, ageKey] = await this.#passphrases.use(
        openAny,
        `${prompt} (${which})`,
        true,
      );
      this.#ageKeys.set(wrappedKey, Promise.resolve(ageKey));
    }
    return Promise.all(keys.map((key) => this.open(key, prompt)));
  }

  async open(key: SavedKey, prompt?: string): Promise<Identity> {
    const identity = isProtected(key)
      ? (this.#opened.get(toHex(key.keyFile)) ?? (await this.#decrypt(key, prompt)))
      : key;
    this.#opened.set(toHex(key.keyFile), identity);
    return identity;
  }

  /**
   * The text of a key file, protected if there is a `wrappedKey`. This needs the passphrase, so a new key
   * is never saved under one that the user has forgotten.
   */
  async write(
    identity: Identity,
    wrappedKey: string | undefined,
    prompt?: string,
  ): Promise<string> {
    if (!wrappedKey) return identity.export();
    const { Encrypter, armor, identityToRecipient } = await import("age-encryption");
    const encrypter = new Encrypter();
    encrypter.addRecipient(await identityToRecipient(await this.#ageKey(wrappedKey, prompt)));
    const saved = {
      format: PROTECTED_FORMAT,
      scheme: identity.publicKey.scheme,
      keyFile: toHex(identity.keyFile),
      lock: wrappedKey,
      secrets: armor.encode(await encrypter.encrypt(identity.export())),
    };
    return `${JSON.stringify(saved, null, 2)}\n`;
  }

  async #decrypt(
    { wrappedKey, secrets, keyFile }: ProtectedKey,
    prompt?: string,
  ): Promise<Identity> {
    const ageKey = await this.#ageKey(wrappedKey, prompt);
    const { Decrypter, armor } = await import("age-encryption");
    try {
      const decrypter = new Decrypter();
      decrypter.addIdentity(ageKey);
      const identity = Identity.parse(await decrypter.decrypt(armor.decode(secrets), "text"));
      if (equalBytes(identity.keyFile, keyFile)) return identity;
    } catch {
      // Reported below.
    }
    throw damaged();
  }

  #ageKey(wrappedKey: string, prompt?: string): Promise<string> {
    const ageKey =
      this.#ageKeys.get(wrappedKey) ??
      this.#passphrases.use(
        async (passphrase) => decodeText(await decryptSecretFile(wrappedKey, passphrase)),
        prompt,
      );
    this.#ageKeys.set(wrappedKey, ageKey);
    return ageKey;
  }
}

function damaged(): Error {
  return new Error("the protected key file is damaged");
}
