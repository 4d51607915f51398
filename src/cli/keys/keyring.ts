import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { Identity } from "../../client/index.js";
import { hasCode, messageOf } from "../../protocol/errors.js";
import { foldName } from "../../protocol/name.js";
import { decodeText } from "../../protocol/text.js";
import { fileNameFor } from "../folders.js";
import { cannotSave, ignoreMissing, writePrivateFile } from "../private-file.js";

/**
 * The secret keys of one name, in numbered files that are only ever added to. Which of them owns
 * the name is not recorded: the server knows, so an interrupted change leaves nothing to repair.
 */
export class Keyring {
  readonly folder: string;

  constructor(home: string, name: string) {
    this.folder = join(home, "keys", fileNameFor(foldName(name)));
  }

  /** Newest first. */
  async list(): Promise<Identity[]> {
    const numbers = await this.#numbers();
    return Promise.all(numbers.map((number) => this.#read(number)));
  }

  async add(identity: Identity): Promise<Identity> {
    const [last = 0] = await this.#numbers();
    try {
      await writePrivateFile(this.#pathOf(last + 1), "keep", (file) =>
        file.writeFile(identity.export()),
      );
      return identity;
    } catch (error) {
      if (hasCode(error, "EEXIST") && (await this.#numbers()).includes(last + 1))
        return this.add(identity);
      throw cannotSave("key", error);
    }
  }

  /** The identity with an encryption key, which is made and saved if it has none. */
  complete(identity: Identity): Identity | Promise<Identity> {
    return identity.encryptionSecret ? identity : this.add(identity.withEncryptionKey());
  }

  async #numbers(): Promise<number[]> {
    const files = (await readdir(this.folder).catch(ignoreMissing)) ?? [];
    const numbered = files.filter((file) => /^[1-9]\d*\.json$/.test(file));
    return numbered.map((file) => Number.parseInt(file, 10)).sort((a, b) => b - a);
  }

  async #read(number: number): Promise<Identity> {
    const path = this.#pathOf(number);
    try {
      return Identity.parse(decodeText(await readFile(path)));
    } catch (error) {
      throw new Error(`${path}: ${messageOf(error)}; restore it, or move it away`);
    }
  }

  #pathOf(number: number): string {
    return join(this.folder, `${number}.json`);
  }
}
