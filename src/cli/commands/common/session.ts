// cli/commands/common/ is what the commands share: the session, the help's layout, and the look of
// results. Commands get their client from the session, so the global flags apply to all alike.

import type { Command } from "commander";
import {
  Densys,
  type DensysOptions,
  type Identity,
  type LogOptions,
  type PinStore,
  TrustError,
} from "../../../client/index.js";
import type { Entry } from "../../../client/journal/entries.js";
import type { Journal } from "../../../client/journal/journal.js";
import { baseUrlOf } from "../../../client/net/connection.js";
import { equalBytes, fromHex, toHex } from "../../../protocol/base/bytes.js";
import { messageOf } from "../../../protocol/base/errors.js";
import { nameArgument, quote } from "../../../protocol/base/text.js";
import { foldName } from "../../../protocol/names/name.js";
import { savedServer } from "../../home/default-server.js";
import { homeFor } from "../../home/folders.js";
import { readPolicyFile } from "../../home/log-files.js";
import { pinFiles } from "../../home/pin-files.js";
import { UsageError } from "../../io/failure.js";
import { type Lines, print, printFitted, warn } from "../../io/terminal.js";
import { noSecretKey } from "../../keys/inventory.js";
import { KeyCipher, type SavedKey } from "../../keys/key-file.js";
import { Keyring } from "../../keys/keyring.js";
import { type PassphraseFiles, Passphrases } from "../../keys/passphrases.js";
import { QUICK_LOOKUP } from "../../keys/published-keys.js";

export const DEFAULT_SERVER = "http://localhost:8080";

/** What a client command works with: the server, and the user's keys and pins for it. */
export class Session {
  readonly server: string;
  readonly json: boolean;
  readonly client: Densys;
  readonly passphrases: Passphrases;
  readonly keyCipher: KeyCipher;
  readonly pins: PinStore;
  readonly #logOptions: LogOptions;

  constructor(command: Command) {
    const options = command.optsWithGlobals<
      { server: string; json?: boolean } & PassphraseFiles & LogOptions
    >();
    const isDefault = command.getOptionValueSourceWithGlobals("server") === "default";
    this.server = (isDefault && savedServer()) || serverUrl(options.server);
    this.json = options.json === true;
    this.passphrases = new Passphrases(options);
    this.keyCipher = new KeyCipher(this.passphrases);
    this.pins = pinFiles(homeFor(this.server));
    const { logPolicy, allowUnlogged, requireLog } = options;
    this.#logOptions = {
      logPolicy: logPolicy ? readPolicyFile(logPolicy) : undefined,
      allowUnlogged,
      requireLog,
      onUnlogged: warn,
    };
    this.client = this.clientWith();
  }

  /** What the library needs in order to read as this session does. */
  get options(): DensysOptions {
    return { server: this.server, pins: this.pins, ...this.#logOptions };
  }

  clientWith(options: Partial<DensysOptions> = {}): Densys {
    return new Densys({ ...this.options, ...options });
  }

  /** A client that checks neither pins nor the log. Its answers are only the server's word. */
  unpinned(options: Partial<DensysOptions> = {}): Densys {
    return this.clientWith({ pins: new Map(), skipLog: true, ...options });
  }

  /** The options for `fetchPublishedKeys`, also of another server that has keys here. */
  optionsFor(server = this.server): DensysOptions {
    return server === this.server ? this.options : { server, pins: pinFiles(homeFor(server)) };
  }

  /** After a change of keys, which others do not believe until it is logged. It only warns. */
  async awaitLog(name: string): Promise<boolean> {
    const error = await this.whyUnlogged(name);
    if (!error) return true;
    const isDropped = error instanceof TrustError && error.problem === "rollback";
    const what = isDropped
      ? "the server has dropped a change that it acknowledged"
      : "the change is not in the server's log yet";
    warn(
      `${what}, so others may be shown what came before; see: densys check ${nameArgument(name)}`,
    );
    return false;
  }

  /** Why the log is not known to have every write that was made here, if the server has a log. */
  async whyUnlogged(name: string): Promise<unknown> {
    try {
      const keys = await this.keyring(name).saved();
      await this.clientWith(QUICK_LOOKUP).waitUntilLogged(name, keys);
      return undefined;
    } catch (error) {
      return error instanceof TrustError && error.problem === "no_log" ? undefined : error;
    }
  }

  /** The writes from here that no check has found in the log yet. Undefined if that is not known. */
  journalledWrites(name: string): Promise<Entry[] | undefined> {
    return this.client.exportJournal(name).then(
      (journal) => (journal as Journal | undefined)?.expected ?? [],
      () => undefined,
    );
  }

  keyring(name: string): Keyring {
    return new Keyring(this.server, name, this.keyCipher);
  }

  /** Newest first, and at least one. This needs no passphrase. */
  async savedKeys(name: string): Promise<[SavedKey, ...SavedKey[]]> {
    const [newest, ...older] = await this.keyring(name).saved();
    if (newest) return [newest, ...older];
    throw await noSecretKey(this.server, name);
  }

  /** `savedKeys` with their secrets. This may ask for the passphrase. */
  async identities(name: string): Promise<[Identity, ...Identity[]]> {
    const [newest, ...older] = await this.keyring(name).list();
    if (newest) return [newest, ...older];
    throw await noSecretKey(this.server, name);
  }

  async pinnedKey(name: string): Promise<Uint8Array | undefined> {
    const pin = await this.pins.get(foldName(name));
    return pin && fromHex(pin.key);
  }

  /** The local key that owns the name. The server is asked only if there are several. */
  async owner(name: string, client: Densys = this.client): Promise<Identity> {
    return client.ownerAmong(name, await this.identities(name));
  }

  async identityFor(name: string, key: Uint8Array): Promise<Identity> {
    const match = (await this.savedKeys(name)).find(({ publicKey }) =>
      equalBytes(publicKey.key, key),
    );
    if (match) return this.keyring(name).open(match);
    throw new Error(
      `${quote(name)} needs the key ${toHex(key)}, whose secret is not here; import it, or see densys history`,
    );
  }

  /** Prints a result as one line of JSON or as lines for a person. */
  result(json: object, ...lines: Lines): void {
    if (this.json) print(JSON.stringify(json));
    else printFitted(...lines);
  }
}

export function serverUrl(text: string): string {
  try {
    return baseUrlOf(text);
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

/** Makes a commander action of a function that takes a session first. */
export function withSession<Args extends unknown[]>(
  action: (session: Session, ...args: Args) => Promise<void>,
): (this: Command, ...args: Args) => Promise<void> {
  return function (...args) {
    return action(new Session(this), ...args);
  };
}
