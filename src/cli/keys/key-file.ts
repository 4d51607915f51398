import { Identity, type PublicKey } from "../../client/index.js";
import { fieldsOf } from "../../client/keys/key-export.js";
import { decryptWithPassphrase, encryptWithPassphrase } from "../../client/keys/passphrase.js";
import { unlock, WrongPassphrase } from "../../client/keys/secret-file.js";
import { equalBytes, fromHex, toHex } from "../../protocol/base/bytes.js";
import { SCHEMES } from "../../protocol/base/eddsa.js";
import { decodeText } from "../../protocol/base/text.js";
import { ownerKeyOf } from "../../protocol/records/files.js";
import type { Passphrases } from "./passphrases.js";

// Key files under a passphrase. Such a file has the public keys in the clear, `secrets` (a plain
// key file, encrypted to an age key) and `lock` (that age key, encrypted with the passphrase). All
// of a name's files carry the same lock, so each can be opened alone, yet scrypt runs once for all.

const PROTECTED_FORMAT = "densys-protected-key-1";

/** What can be read of a saved key without its passphrase. */
export interface PublicHalf {
  publicKey: PublicKey;
  /** The public `key` file. */
  keyFile: Uint8Array;
}

interface ProtectedKey extends PublicHalf {
  lock: string;
  secrets: string;
}

export type SavedKey = Identity | ProtectedKey;

export function hexOf({ publicKey }: PublicHalf): string {
  return toHex(publicKey.key);
}

/** The distinct locks of these keys. More than one means more than one passphrase. */
export function locksOf(keys: SavedKey[]): string[] {
  return [...new Set(keys.filter(isProtected).map(({ lock }) => lock))];
}

export function isProtected(key: SavedKey): key is ProtectedKey {
  return "lock" in key;
}

/** Undefined if the text is in another format. Throws if it is in this one, but damaged. */
export function parseProtectedKey(text: string): ProtectedKey | undefined {
  const { format, keyFile: digits, lock, secrets, ...more } = fieldsOf(text);
  if (format !== PROTECTED_FORMAT) return undefined;
  const scheme = SCHEMES.find((known) => known === more.scheme);
  const hasKeys = /^([0-9a-f]{64}){1,2}$/.test(String(digits));
  if (!scheme || !hasKeys || typeof lock !== "string" || typeof secrets !== "string")
    throw damaged();
  const keyFile = fromHex(String(digits));
  return { publicKey: { scheme, key: ownerKeyOf(keyFile) }, keyFile, lock, secrets };
}

/** Opens and writes protected key files, and remembers what it has opened. */
export class Locks {
  readonly #passphrases: Passphrases;
  /** The decrypted age key of each lock. */
  readonly #ageKeys = new Map<string, Promise<string>>();
  /**
   * Decrypted keys, by their public `key` file and not by their lock, so that a long-running
   * command keeps working when another changes the passphrase.
   */
  readonly #opened = new Map<string, Identity>();

  constructor(passphrases: Passphrases) {
    this.#passphrases = passphrases;
  }

  /** Makes a new lock. With `fresh`, the passphrase that is in use is not reused. */
  async create(options?: { fresh: boolean }): Promise<string> {
    const passphrase = await this.#passphrases.choose(options);
    const ageKey = await (await import("age-encryption")).generateX25519Identity();
    const lock = await encryptWithPassphrase(ageKey, passphrase);
    this.#ageKeys.set(lock, Promise.resolve(ageKey));
    return lock;
  }

  /**
   * Opens the keys of one folder. 0.2 could leave them under two passphrases, when a change was
   * interrupted, so each passphrase is tried on every lock, and so is the one given as new.
   */
  async openAll(keys: SavedKey[], prompt = "Passphrase"): Promise<Identity[]> {
    const locks = locksOf(keys.filter(({ keyFile }) => !this.#opened.has(toHex(keyFile))));
    const closed = (): string[] => locks.filter((lock) => !this.#ageKeys.has(lock));
    const openAny = async (passphrase: string): Promise<[string, string]> => {
      for (const lock of closed()) {
        const ageKey = await decryptWithPassphrase(lock, passphrase);
        if (ageKey) return [lock, decodeText(ageKey)];
      }
      throw new WrongPassphrase();
    };
    while (locks.length > 1 && closed().length > 0) {
      const which = closed().length === locks.length ? "old or new" : "the other one";
      const [lock, ageKey] = await this.#passphrases.use(openAny, `${prompt} (${which})`, true);
      this.#ageKeys.set(lock, Promise.resolve(ageKey));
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
   * The text of a key file, protected if there is a `lock`. This needs the passphrase, so a new key
   * is never saved under one that the user has forgotten.
   */
  async write(identity: Identity, lock: string | undefined, prompt?: string): Promise<string> {
    if (!lock) return identity.export();
    const { Encrypter, armor, identityToRecipient } = await import("age-encryption");
    const encrypter = new Encrypter();
    encrypter.addRecipient(await identityToRecipient(await this.#ageKey(lock, prompt)));
    const saved = {
      format: PROTECTED_FORMAT,
      scheme: identity.publicKey.scheme,
      keyFile: toHex(identity.keyFile),
      lock,
      secrets: armor.encode(await encrypter.encrypt(identity.export())),
    };
    return `${JSON.stringify(saved, null, 2)}\n`;
  }

  async #decrypt({ lock, secrets, keyFile }: ProtectedKey, prompt?: string): Promise<Identity> {
    const ageKey = await this.#ageKey(lock, prompt);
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

  #ageKey(lock: string, prompt?: string): Promise<string> {
    const ageKey =
      this.#ageKeys.get(lock) ??
      this.#passphrases.use(
        async (passphrase) => decodeText(await unlock(lock, passphrase)),
        prompt,
      );
    this.#ageKeys.set(lock, ageKey);
    return ageKey;
  }
}

function damaged(): Error {
  return new Error("the protected key file is damaged");
}
