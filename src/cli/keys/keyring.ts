import { readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { Identity } from "../../client/index.js";
import { WrongPassphrase } from "../../client/keys/secret-file.js";
import { equalBytes } from "../../protocol/base/bytes.js";
import { hasCode, messageOf } from "../../protocol/base/errors.js";
import { decodeText, nameArgument, quote } from "../../protocol/base/text.js";
import { foldName } from "../../protocol/names/name.js";
import { homeFor, keyFolderIn } from "../home/folders.js";
import { cannotSave, ignoreMissing, writePrivateFile } from "../home/private-file.js";
import { warn } from "../io/terminal.js";
import { isProtected, type Locks, parseProtectedKey, type SavedKey } from "./key-file.js";
import { saveLabel } from "./labels.js";

// cli/keys/ keeps secret keys on disk, in one folder for each server and name under DENSYS_HOME. A
// key is durably saved before it is used, each file is written whole or not at all, and no key is
// deleted except by `densys forget`.

/**
 * The secret keys of one name, in files numbered from 1.json up. Which key owns the name is not
 * stored but asked of the server, so an interrupted rotation leaves nothing to repair.
 */
export class Keyring {
  readonly folder: string;
  readonly #server: string;
  readonly #name: string;
  readonly #locks: Locks;
  #lockForFirstKey: string | undefined;

  constructor(server: string, name: string, locks: Locks) {
    this.folder = keyFolderIn(homeFor(server), foldName(name));
    this.#server = server;
    this.#name = name;
    this.#locks = locks;
  }

  /**
   * The keys as stored, newest first. This needs no passphrase, and protected keys stay encrypted.
   */
  saved(): Promise<SavedKey[]> {
    return savedKeysIn(this.folder);
  }

  /** The keys with their secrets, newest first. This may ask for the passphrase. */
  async list(): Promise<Identity[]> {
    return Promise.all((await this.saved()).map((key) => this.open(key)));
  }

  open(key: SavedKey): Promise<Identity> {
    return this.#withPrompt((prompt) => this.#locks.open(key, prompt));
  }

  /** Saves a key under the next number, and under the same passphrase as the name's other keys. */
  async add(identity: Identity): Promise<Identity> {
    const lock = (await this.saved()).find(isProtected)?.lock ?? this.#lockForFirstKey;
    const text = await this.#withPrompt((prompt) => this.#locks.write(identity, lock, prompt));
    const [last = 0] = await numbersIn(this.folder);
    try {
      await saveLabel(this.folder, { server: this.#server, name: this.#name });
      await writePrivateFile(pathOf(this.folder, last + 1), "keep", (file) => file.writeFile(text));
      return identity;
    } catch (error) {
      // Another command took this number first.
      if (hasCode(error, "EEXIST") && (await numbersIn(this.folder)).includes(last + 1))
        return this.add(identity);
      throw cannotSave("key", error);
    }
  }

  /** The identity with an encryption key, which is made and saved if it has none. */
  async complete(identity: Identity): Promise<Identity> {
    if (identity.encryptionSecret) return identity;
    const completed = await this.add(identity.withEncryptionKey());
    warn(
      `the imported key only signs, so an encryption secret was made for it; your gpg, SSH or seed backup alone cannot open letters, so back up both with: densys export ${nameArgument(this.#name)}`,
    );
    return completed;
  }

  /**
   * Puts the keys under a passphrase, unless they have one. Keys added later get it too, even if
   * this keyring is still empty.
   */
  async ensureProtected(): Promise<void> {
    if (!(await this.saved()).some(isProtected)) await this.protect();
  }

  /** Sets or changes the passphrase. */
  async protect(): Promise<void> {
    await this.list();
    const fresh = (await this.saved()).some(isProtected);
    await this.#rewrite(await this.#locks.create({ fresh }));
  }

  unprotect(): Promise<void> {
    return this.#rewrite(undefined);
  }

  /** Deletes the files of one signing key, or of all. The folder is removed once it has no key. */
  async forget(key?: Uint8Array): Promise<void> {
    for (const number of key ? await numbersIn(this.folder) : []) {
      const path = pathOf(this.folder, number);
      if (key && equalBytes((await readKey(path)).publicKey.key, key)) await rm(path);
    }
    if (!key || (await numbersIn(this.folder)).length === 0)
      await rm(this.folder, { recursive: true, force: true });
  }

  /**
   * Saves every key again under `lock`, or unencrypted. Each file is replaced atomically, so after
   * an interruption it opens with either the old passphrase or the new one.
   */
  async #rewrite(lock: string | undefined): Promise<void> {
    this.#lockForFirstKey = lock;
    for (const number of await numbersIn(this.folder)) {
      const path = pathOf(this.folder, number);
      const text = await this.#locks.write(await this.open(await readKey(path)), lock);
      await writePrivateFile(path, "replace", (file) => file.writeFile(text)).catch((error) => {
        throw cannotSave("key", error);
      });
    }
    // A killed command can leave a key in a temporary file, which the new passphrase would not
    // cover.
    for (const file of await filesIn(this.folder))
      if (/^\d+\.json\..*\.tmp$/.test(file)) await rm(join(this.folder, file), { force: true });
  }

  async #withPrompt<T>(action: (prompt: string) => Promise<T>): Promise<T> {
    try {
      return await action(`Passphrase for ${quote(this.#name)}`);
    } catch (error) {
      if (!(error instanceof WrongPassphrase)) throw error;
      throw new WrongPassphrase(
        `the keys of ${quote(this.#name)} do not open with this passphrase; if it is lost, move ${this.folder} away, and use densys import or densys recover`,
      );
    }
  }
}

/** The keys in a key folder as stored, newest first. */
export async function savedKeysIn(folder: string): Promise<SavedKey[]> {
  return Promise.all((await numbersIn(folder)).map((number) => readKey(pathOf(folder, number))));
}

/** The numbers of a folder's key files, highest first. */
export async function numbersIn(folder: string): Promise<number[]> {
  const numbered = (await filesIn(folder)).filter((file) => /^[1-9]\d*\.json$/.test(file));
  return numbered.map((file) => Number.parseInt(file, 10)).sort((a, b) => b - a);
}

async function filesIn(folder: string): Promise<string[]> {
  return (await readdir(folder).catch(ignoreMissing)) ?? [];
}

async function readKey(path: string): Promise<SavedKey> {
  try {
    const text = decodeText(await readFile(path));
    return parseProtectedKey(text) ?? Identity.parse(text);
  } catch (error) {
    throw new Error(`${path}: ${messageOf(error)}; restore it, or move it away`);
  }
}

function pathOf(folder: string, number: number): string {
  return join(folder, `${number}.json`);
}
