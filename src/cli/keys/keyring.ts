// cli/keys/ keeps secret keys on disk, in one folder for each server and name under DENSYS_HOME. A
// key is durably saved before it is used, each file is written whole or not at all, and no key is
// deleted except by `densys forget`.

import { existsSync } from "node:fs";
import { readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { Identity } from "../../client/index.js";
import { WrongPassphrase } from "../../client/keys/secret-file.js";
import { toHex } from "../../protocol/base/bytes.js";
import { hasCode, messageOf } from "../../protocol/base/errors.js";
import { decodeText, nameArgument, quote } from "../../protocol/base/text.js";
import { foldName } from "../../protocol/names/name.js";
import { whileLocked } from "../home/file-lock.js";
import { homeFor, keyFolderIn } from "../home/folders.js";
import { cannotSave, ignoreMissing, writePrivateFile } from "../home/private-file.js";
import { UsageError } from "../io/failure.js";
import { warn } from "../io/terminal.js";
import {
  hexOf,
  isProtected,
  type KeyCipher,
  parseProtectedKey,
  type SavedKey,
  wrappedKeysOf,
} from "./key-file.js";
import { fieldsIn, saveLabel } from "./labels.js";
import { pastKeys } from "./rotation-state.js";

/**
 * The new text of every key file, by its public `key` file in hex. Writing this one file is what
 * changes the passphrase: it overrides the numbered files until they have all been replaced.
 */
const REWRITE = "rewrite.json";

/**
 * The secret keys of one name, in files numbered from 1.json up. Which key owns the name is not
 * stored but asked of the server, so an interrupted rotation leaves nothing to repair.
 */
export class Keyring {
  readonly folder: string;
  readonly #server: string;
  readonly #name: string;
  readonly #cipher: KeyCipher;
  #firstWrappedKey: string | undefined;

  constructor(server: string, name: string, cipher: KeyCipher) {
    this.folder = keyFolderIn(homeFor(server), foldName(name));
    this.#server = server;
    this.#name = name;
    this.#cipher = cipher;
  }

  /**
   * The keys as stored, newest first. This needs no passphrase, and protected keys stay encrypted.
   */
  async saved(): Promise<SavedKey[]> {
    // This finishes an interrupted change of passphrase. A read-only folder opens all the same.
    if (existsSync(join(this.folder, REWRITE))) await this.#change(async () => {}).catch(() => {});
    return savedKeysIn(this.folder);
  }

  /** The keys with their secrets, newest first. This may ask for the passphrase. */
  async list(): Promise<Identity[]> {
    const saved = await this.saved();
    return this.#withPrompt((prompt) => this.#cipher.openAll(saved, prompt));
  }

  /** The newest key that was not replaced by a rotation or a recovery. */
  async newestUnretired(): Promise<Identity | undefined> {
    const { retired } = await pastKeys(this.folder);
    return (await this.list()).find((key) => !retired.includes(hexOf(key)));
  }

  open(key: SavedKey): Promise<Identity> {
    return this.#withPrompt((prompt) => this.#cipher.open(key, prompt));
  }

  /** Saves a key under the next number, and under the same passphrase as the name's other keys. */
  async add(identity: Identity): Promise<Identity> {
    const [inUse] = wrappedKeysOf(await this.saved());
    const wrappedKey = inUse ?? this.#firstWrappedKey;
    const text = await this.#withPrompt((prompt) =>
      this.#cipher.write(identity, wrappedKey, prompt),
    );
    const isSaved = await this.#change(async () => {
      // Another command may have changed the passphrase meanwhile.
      if (wrappedKeysOf(await savedKeysIn(this.folder))[0] !== inUse) return false;
      const [last = 0] = await numbersIn(this.folder);
      try {
        await saveLabel(this.folder, { server: this.#server, name: this.#name });
        await writePrivateFile(pathOf(this.folder, last + 1), "keep", (file) =>
          file.writeFile(text),
        );
        return true;
      } catch (error) {
        // A command that takes no file lock, as those of 0.2, took this number first.
        if (hasCode(error, "EEXIST") && (await numbersIn(this.folder)).includes(last + 1))
          return false;
        throw cannotSave("key", error);
      }
    });
    return isSaved ? identity : this.add(identity);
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
    const saved = await this.saved();
    const [wrappedKey] = wrappedKeysOf(saved);
    if (!wrappedKey) await this.protect();
    else if (!saved.every(isProtected)) await this.#rewrite(wrappedKey);
  }

  /** Sets or changes the passphrase. */
  async protect(): Promise<void> {
    await this.list();
    const fresh = (await this.saved()).some(isProtected);
    await this.#rewrite(await this.#cipher.newWrappedKey({ fresh }));
  }

  unprotect(): Promise<void> {
    return this.#rewrite(undefined);
  }

  /** Deletes the files of these signing keys, in hex. The folder goes once it has no key. */
  forget(keys: string[]): Promise<void> {
    return this.#change(async () => {
      // Oldest first, so that an interruption never leaves a replaced key as the newest.
      for (const { path, key } of (await keyFilesIn(this.folder)).toReversed())
        if (keys.includes(hexOf(key))) await rm(path);
      if ((await numbersIn(this.folder)).length === 0)
        await rm(this.folder, { recursive: true, force: true });
    });
  }

  /** Saves every key again under `wrappedKey`, or unencrypted: all of them, or none. */
  async #rewrite(wrappedKey: string | undefined): Promise<void> {
    this.#firstWrappedKey = wrappedKey;
    const texts: Record<string, string> = {};
    for (const identity of await this.list()) {
      texts[toHex(identity.keyFile)] = await this.#withPrompt((prompt) =>
        this.#cipher.write(identity, wrappedKey, prompt),
      );
    }
    const isDone = await this.#change(async () => {
      const saved = await savedKeysIn(this.folder);
      // Another command may have added a key meanwhile.
      if (saved.some(({ keyFile }) => !texts[toHex(keyFile)])) return false;
      if (saved.length > 0) await replaceFile(join(this.folder, REWRITE), JSON.stringify(texts));
      await finishRewrite(this.folder);
      return true;
    });
    if (!isDone) await this.#rewrite(wrappedKey);
  }

  /** Changes key files while no other command does. `work` must not prompt, as others wait for it. */
  #change<T>(work: () => Promise<T>): Promise<T> {
    return whileLocked(join(homeFor(this.#server), "keys.lock"), async () => {
      await finishRewrite(this.folder);
      return work();
    });
  }

  async #withPrompt<T>(action: (prompt: string) => Promise<T>): Promise<T> {
    const whose = `the keys of ${quote(this.#name)}`;
    try {
      return await action(`Passphrase for ${quote(this.#name)}`);
    } catch (error) {
      const isWrong = error instanceof WrongPassphrase;
      const problem = `${whose} do not open with this passphrase`;
      if (isWrong && error.hint) throw new WrongPassphrase(problem, error.hint);
      if (
        (isWrong || error instanceof UsageError) &&
        wrappedKeysOf(await this.saved()).length > 1
      ) {
        throw new WrongPassphrase(
          `${whose} are under two passphrases, since a change was interrupted; to finish it, give the old and the new one to: densys protect ${nameArgument(this.#name)}`,
        );
      }
      if (!isWrong) throw error;
      throw new WrongPassphrase(
        `${problem}; if it is lost, move ${this.folder} away, and use densys import or densys recover`,
      );
    }
  }
}

/** The keys in a key folder as stored, newest first. */
export async function savedKeysIn(folder: string): Promise<SavedKey[]> {
  return (await keyFilesIn(folder)).map(({ key }) => key);
}

/** Newest first. `rewritten` is the text that an unfinished change of passphrase has for a file. */
async function keyFilesIn(
  folder: string,
): Promise<{ path: string; key: SavedKey; rewritten?: string }[]> {
  const texts = await fieldsIn(join(folder, REWRITE));
  const read = async (path: string) => {
    try {
      const key = parseKey(decodeText(await readFile(path)));
      const rewritten = texts[toHex(key.keyFile)];
      if (typeof rewritten !== "string") return { path, key };
      return { path, key: parseKey(rewritten), rewritten };
    } catch (error) {
      throw new Error(`${path}: ${messageOf(error)}; restore it, or move it away`);
    }
  };
  return Promise.all((await numbersIn(folder)).map((number) => read(pathOf(folder, number))));
}

async function finishRewrite(folder: string): Promise<void> {
  for (const { path, rewritten } of await keyFilesIn(folder))
    if (rewritten) await replaceFile(path, rewritten);
  // A killed command can leave keys in a temporary file, which neither a new passphrase nor
  // `forget` would cover.
  for (const file of await filesIn(folder))
    if (file === REWRITE || /^(\d+|rewrite)\.json\..*\.tmp$/.test(file))
      await rm(join(folder, file), { force: true });
}

function replaceFile(path: string, text: string): Promise<void> {
  return writePrivateFile(path, "replace", (file) => file.writeFile(text)).catch((error) => {
    throw cannotSave("key", error);
  });
}

/** The numbers of a folder's key files, highest first. */
export async function numbersIn(folder: string): Promise<number[]> {
  const numbered = (await filesIn(folder)).filter((file) => /^[1-9]\d*\.json$/.test(file));
  return numbered.map((file) => Number.parseInt(file, 10)).sort((a, b) => b - a);
}

async function filesIn(folder: string): Promise<string[]> {
  return (await readdir(folder).catch(ignoreMissing)) ?? [];
}

function parseKey(text: string): SavedKey {
  return parseProtectedKey(text) ?? Identity.parse(text);
}

function pathOf(folder: string, number: number): string {
  return join(folder, `${number}.json`);
}
