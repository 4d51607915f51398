import { Option } from "commander";
import { WrongPassphrase, whiteSpaceHint } from "../../client/keys/secret-file.js";
import { decodeText } from "../../protocol/base/text.js";
import { UsageError } from "../io/failure.js";
import { readInput } from "../io/input.js";
import { askHidden, askPassphrase, tell, warn } from "../io/terminal.js";

const MAX_PASSPHRASE_FILE_BYTES = 1_048_576;
const ATTEMPTS = 3;

export interface PassphraseFiles {
  passphraseFile?: string;
  newPassphraseFile?: string;
}

/**
 * The passphrases of one run of the command. Those from a file, a variable or an earlier prompt are
 * tried before the user is asked.
 */
export class Passphrases {
  readonly #files: PassphraseFiles;
  #given: Promise<string[]> | undefined;
  #new: Promise<string> | undefined;
  #lastUsed: string | undefined;
  readonly #typed: string[] = [];
  #queue: Promise<unknown> = Promise.resolve();

  constructor(files: PassphraseFiles) {
    this.#files = files;
  }

  /** Whether a flag or an environment variable supplies a passphrase. */
  get supplied(): boolean {
    const { passphraseFile, newPassphraseFile } = this.#files;
    const { DENSYS_PASSPHRASE, DENSYS_NEW_PASSPHRASE } = process.env;
    return !!(passphraseFile ?? newPassphraseFile ?? DENSYS_PASSPHRASE ?? DENSYS_NEW_PASSPHRASE);
  }

  /**
   * Calls `open` with each passphrase until it does not throw `WrongPassphrase`. Concurrent calls
   * are queued, so that their prompts do not overlap. With `orNew`, a passphrase that was given to
   * encrypt with is tried too.
   */
  use<T>(open: (passphrase: string) => Promise<T>, prompt?: string, orNew = false): Promise<T> {
    const result = this.#queue.then(() => this.#find(open, prompt, orNew));
    this.#queue = result.catch(() => {});
    return result;
  }

  /** A passphrase to encrypt with. Unless `fresh` is set, the one already in use may be reused. */
  async choose({ fresh = false } = {}): Promise<string> {
    const chosen =
      (await this.#readNew()) ??
      (fresh ? undefined : (this.#lastUsed ?? (await this.#readGiven())[0])) ??
      (await askForNew());
    if (!chosen) throw new UsageError("the passphrase is empty; choose one");
    if (chosen !== chosen.trim())
      warn("the passphrase starts or ends with white space, which counts as part of it");
    this.#typed.push(chosen);
    return chosen;
  }

  async #find<T>(
    open: (passphrase: string) => Promise<T>,
    prompt: string | undefined,
    orNew: boolean,
  ): Promise<T> {
    const given = await this.#readGiven();
    const asNew = orNew ? await this.#readNew() : undefined;
    const known = [...new Set([...this.#typed, ...given, ...(asNew ? [asNew] : [])])];
    // If a supplied passphrase is wrong, fail without a prompt, as a script expects. But if one has
    // already opened a file, this file may just have another, so ask.
    const prompts = given.length === 0 || this.#lastUsed !== undefined ? ATTEMPTS : 0;
    for (let attempt = 0; ; attempt++) {
      const isTyped = attempt >= known.length;
      const passphrase = known[attempt] ?? (await askPassphrase(prompt));
      try {
        const opened = await open(passphrase);
        this.#lastUsed = passphrase;
        if (isTyped) this.#typed.push(passphrase);
        return opened;
      } catch (error) {
        if (!(error instanceof WrongPassphrase)) throw error;
        if (attempt + 1 < known.length) continue;
        const hint = await whiteSpaceHint(open, isTyped ? [passphrase] : given);
        if (attempt + 1 >= known.length + prompts) throw new WrongPassphrase(error.message, hint);
        if (isTyped || hint)
          tell(`That is not the passphrase${hint ? `; ${hint}` : ""}. Try again.`);
      }
    }
  }

  /** The file is read once, since it may be a pipe. */
  async #readNew(): Promise<string | undefined> {
    const { newPassphraseFile } = this.#files;
    if (!newPassphraseFile) return process.env.DENSYS_NEW_PASSPHRASE;
    this.#new ??= firstLine(newPassphraseFile);
    return this.#new;
  }

  #readGiven(): Promise<string[]> {
    const { passphraseFile } = this.#files;
    this.#given ??= Promise.all([
      passphraseFile ? firstLine(passphraseFile) : undefined,
      process.env.DENSYS_PASSPHRASE,
    ]).then((all) => all.filter((passphrase) => passphrase !== undefined));
    return this.#given;
  }
}

export function newPassphraseOption(): Option {
  return new Option(
    "--new-passphrase-file <path>",
    "its first line is the passphrase to encrypt with (or set DENSYS_NEW_PASSPHRASE)",
  );
}

export function protectOption(): Option {
  return new Option("--protect", "keep the name's keys under a passphrase");
}

async function askForNew(): Promise<string> {
  const passphrase = await askHidden("New passphrase");
  if (passphrase === undefined) {
    throw new UsageError(
      "a new passphrase is needed; use --new-passphrase-file, or set DENSYS_NEW_PASSPHRASE",
    );
  }
  if (!passphrase || passphrase === (await askHidden("The same again"))) return passphrase;
  throw new Error("the two passphrases differ; nothing has changed");
}

async function firstLine(path: string): Promise<string> {
  return decodeText(await readInput(path, MAX_PASSPHRASE_FILE_BYTES)).split("\n")[0] ?? "";
}
