import { toBytes } from "../protocol/base/bytes.js";
import type { PublicKey } from "../protocol/base/eddsa.js";
import { DensysError } from "../protocol/base/errors.js";
import { printable } from "../protocol/base/text.js";
import { EMPTY_CHAIN } from "../protocol/log/map.js";
import { foldName } from "../protocol/names/name.js";
import { loneRevocationOf } from "../protocol/pki/key-revocation.js";
import type { FileName } from "../protocol/records/files.js";
import { WIRE_FILES } from "../protocol/records/wire.js";
import type { FetchedFile, Resolved } from "./claims/claim.js";
import { revocationToSend } from "./claims/openpgp-key.js";
import { noLog } from "./claims/trust-error.js";
import { type CheckResult, OwnerCheck } from "./journal/check.js";
import { entriesOfRevocation } from "./journal/entries.js";
import { isJournal } from "./journal/journal.js";
import type { OwnKeys } from "./journal/verdict.js";
import type { Identity } from "./keys/identity.js";
import type { RecoveryPhrase } from "./keys/phrase.js";
import type { ClaimOrAbsence } from "./log/compare.js";
import { Log, type LogOptions } from "./log/log.js";
import { Connection, type ConnectionOptions } from "./net/connection.js";
import type { Edit } from "./owner/edit.js";
import type { OwnName } from "./owner/own-name.js";
import { askInPopup } from "./owner/popup.js";
import {
  checkName,
  type NameCheck,
  type ProvisionOptions,
  provisioningUrl,
  publicKeyOf,
} from "./owner/provision.js";
import { Recoverer } from "./owner/recoverer.js";
import { Writer } from "./owner/writer.js";
import type { Confirmed } from "./pins/choice.js";
import {
  type FormerKey,
  fetchFormerKeys,
  fetchKeyHistory,
  type KeyHistoryEntry,
  retiredKeysOf,
} from "./pins/key-history.js";
import { type Lookup, type Reader, resolved } from "./read/reader.js";
import { Trust } from "./read/trust.js";
import { type WatchOptions, type WatchUpdate, watchNames } from "./read/watch.js";
import { keysOfPin, type PinnedKeys } from "./state/pin.js";
import { logStoreOf, type PinStore } from "./state/stores.js";
import { writtenIn } from "./state/written.js";

export interface DensysOptions extends ConnectionOptions, LogOptions {
  /** The default lasts as long as this object. Give a lasting one, or each run is a first use. */
  pins?: PinStore;
}

/**
 * A client for one server. Every read is checked against the proofs, the log and the pins, and
 * every write is bound to one revision. Failures are `DensysError`s.
 */
export class Densys {
  readonly #connection: Connection;
  readonly #trust: Trust;
  readonly #reader: Reader;
  readonly #own: OwnName;
  readonly #recoverer: Recoverer;
  readonly #log: Log;
  readonly #writer: Writer;
  readonly #ownerCheck: OwnerCheck;

  constructor({ pins = new Map(), ...options }: DensysOptions) {
    this.#connection = new Connection(options);
    const logStore = logStoreOf(pins);
    this.#log = new Log(this.#connection, logStore, options);
    const log = options.skipLog ? undefined : this.#log;
    this.#trust = new Trust(this.#connection, pins, log, options);
    this.#writer = new Writer(this.#connection, this.#trust, logStore, log);
    const { reader, own, journals } = this.#writer;
    this.#reader = reader;
    this.#own = own;
    this.#ownerCheck = new OwnerCheck(this.#log, reader, this.#trust, journals);
    this.#recoverer = new Recoverer(this.#connection, reader, own, journals);
  }

  get server(): string {
    return this.#connection.server;
  }

  /** Whether a name can be provisioned, and if not, why. */
  checkName(name: string): Promise<NameCheck> {
    return checkName(this.#connection, name);
  }

  /** Ties a name to a key, and publishes an identity's encryption key. Safe to call again. */
  async provision(
    name: string,
    owner: Identity | PublicKey,
    options: ProvisionOptions = {},
  ): Promise<Resolved> {
    return this.#writer.provision(name, owner, options);
  }

  /** Lets the user provision a name on the server's own page. Call it straight from a click. */
  async provisionInPopup(owner: Identity | PublicKey, suggestedName?: string): Promise<Resolved> {
    const name = await askInPopup(provisioningUrl(this.server, suggestedName, publicKeyOf(owner)));
    return this.#writer.afterProvisioning(name, owner, true);
  }

  /** A name's key and files. Pins it on first use, and throws a `TrustError` if they fail a check. */
  async resolve(name: string): Promise<Resolved> {
    return this.#reader.resolve(foldName(name));
  }

  /** `resolve` for a name of your own. It throws unless `owner` has it, and waits for no log. */
  async resolveOwn(name: string, owner: Identity): Promise<Resolved> {
    return resolved(await this.#own.checked(foldName(name), owner, "once"));
  }

  /** Which of your identities, given newest first, has the name. Offline, the pin decides. */
  async ownerAmong(name: string, identities: [Identity, ...Identity[]]): Promise<Identity> {
    return this.#own.ownerAmong(foldName(name), identities);
  }

  /**
   * Pins what the server now says, if it matches what the owner confirmed: a signing key, a
   * fingerprint, or several things. A new encryption key without a proof takes the fingerprint.
   */
  async trust(name: string, confirmed: Uint8Array | string | Confirmed = {}): Promise<Resolved> {
    const what = ArrayBuffer.isView(confirmed) ? { key: confirmed } : confirmed;
    if (typeof what === "string") return this.trust(name, { fingerprint: what });
    return this.#reader.choose(foldName(name), what ?? {});
  }

  /** Accepts a new log or other witnesses: this policy, or else the server's. Null accepts no log. */
  trustLog(policy?: string | null): Promise<string | null> {
    return this.#log.pinned.accept(policy);
  }

  /** The log's policy and the latest checkpoint that was seen, as texts. This asks no server. */
  async pinnedLog(): Promise<{ policy: string; checkpoint?: string } | undefined> {
    const { policy, latest } = (await this.#log.pinned.get()) ?? {};
    return policy ? { policy, checkpoint: latest?.checkpoint } : undefined;
  }

  /**
   * The changes of your name in the log that were not made with these pins. `keys` are yours. With
   * none to list, it throws unless the log has every change that was made with them.
   */
  async check(name: string, keys: OwnKeys[] = []): Promise<CheckResult> {
    return this.#ownerCheck.check(foldName(name), keys);
  }

  /** Waits as a read does, and throws unless the log then has your writes. No write waits for that. */
  async waitUntilLogged(name: string, keys: OwnKeys[] = []): Promise<void> {
    return this.#ownerCheck.waitUntilLogged(foldName(name), keys);
  }

  /** What was written and checked with these pins, as plain JSON for a `KeyExport`. */
  async exportJournal(name: string): Promise<object | undefined> {
    return this.#writer.journals.of(foldName(name)).get();
  }

  /** Lets `check` go on from where another device of yours had come. */
  async importJournal(name: string, journal: object): Promise<void> {
    if (!isJournal(journal))
      throw new DensysError("invalid_key", "the export's journal is damaged; export it again");
    return this.#writer.journals.adopt(foldName(name), journal);
  }

  /** Says that the changes which `check` has listed, up to this `number`, are yours. */
  async acknowledge(name: string, upTo: number): Promise<void> {
    return this.#ownerCheck.acknowledge(foldName(name), upTo);
  }

  /** One file, checked as `resolve` checks it. */
  async get(name: string, file: FileName): Promise<FetchedFile> {
    return this.#reader.get(foldName(name), file);
  }

  /** Up to 100 files in one request. A lookup that fails has its error in its place. */
  batchGet(lookups: Lookup[]): Promise<(FetchedFile | DensysError)[]> {
    return this.#reader.batchGet(lookups);
  }

  /** The changes of a name's owner key and recovery key, oldest first. This works whatever is pinned. */
  async history(name: string): Promise<KeyHistoryEntry[]> {
    const { claim } = await this.#reader.unchecked(foldName(name));
    return fetchKeyHistory(this.#connection, claim);
  }

  /** The owner keys that a name has had, oldest first. It is quick, and only the server's word. */
  async formerKeys(name: string): Promise<FormerKey[]> {
    const { claim } = await this.#reader.unchecked(foldName(name));
    return fetchFormerKeys(this.#connection, claim);
  }

  /** The former keys that the log shows signed rotations from, since the last recovery. */
  async retiredKeys(name: string): Promise<FormerKey[]> {
    const folded = foldName(name);
    const { owner } = await this.resolve(name);
    const ask = (): Promise<ClaimOrAbsence> => this.#reader.ask(folded);
    const pin = await this.#trust.pinOf(folded);
    const log = await this.#log.compare(folded, await ask(), ask, pin);
    if (log.status !== "logged") throw log.status === "no log" ? noLog(folded) : log.error;
    const records = await this.#log.since(folded, EMPTY_CHAIN, log.proof);
    return retiredKeysOf(owner, await this.history(name), records);
  }

  /**
   * A name's keys from its pin, unless it was seen to have gone or to have others. This asks no
   * server, so they may be out of date all the same.
   */
  async pinnedKeys(name: string): Promise<PinnedKeys | undefined> {
    const pin = await this.#trust.pinOf(foldName(name));
    return pin && !pin.outdated ? keysOfPin(pin) : undefined;
  }

  /** The state of up to 100 names, then each change. It reconnects by itself. */
  watch(names: string[], options: WatchOptions = {}): AsyncGenerator<WatchUpdate> {
    for (const name of names) foldName(name);
    return watchNames(
      this.#connection,
      names,
      (name, record) => this.#reader.streamed(foldName(name), record),
      options,
    );
  }

  /** Stores a file. Like the other writes, it returns the revision that it made. */
  async put(
    name: string,
    file: FileName,
    content: string | Uint8Array,
    owner: Identity,
  ): Promise<number> {
    const bytes = toBytes(content);
    if (file === "pki" && loneRevocationOf(bytes)) {
      return (await this.revokeOpenPgpKey(name, bytes)).revision;
    }
    return this.#writer.write(name, owner, { operation: "put", file, content: bytes });
  }

  /** Publishes a revocation certificate or a revoked key. It proves itself, so it goes unsigned. */
  async revokeOpenPgpKey(
    name: string,
    revocation: string | Uint8Array,
  ): Promise<{ revision: number; notice?: string }> {
    const content = revocationToSend(toBytes(revocation));
    const request = { name: foldName(name), file: WIRE_FILES.pki, content };
    const { revision, notice } = await this.#connection.call((rpc, options) =>
      rpc.put(request, options),
    );
    const stored = await this.#reader.unchecked(request.name).catch(() => undefined);
    if (stored?.claim.revision === Number(revision))
      await this.#writer.journals.add(request.name, entriesOfRevocation(stored.claim));
    return { revision: Number(revision), notice: printable(notice) || undefined };
  }

  /**
   * Stores what `edit` makes of a file, and runs it again after a conflict. A file that is not
   * `verified` may be the server's or a thief's, so unless this client wrote it, an edit that reads
   * it without looking at `verified` is refused.
   */
  edit(name: string, file: FileName, edit: Edit, owner: Identity): Promise<number> {
    return this.#writer.edit(name, file, edit, owner);
  }

  /** What was last written with these pins, less any text that an edit took over from others. */
  async writtenHere(name: string, file: "key" | "gua"): Promise<Uint8Array> {
    return writtenIn(await this.#trust.pinOf(foldName(name)), file);
  }

  /** Deleting "key" deletes the name. */
  delete(name: string, file: FileName, owner: Identity): Promise<number> {
    return this.#writer.write(name, owner, { operation: "delete", file });
  }

  /** Hands the name to `successor`, for good. Save `successor` first. */
  rotate(
    name: string,
    owner: Identity,
    successor: Identity,
    keyFile = successor.keyFile,
  ): Promise<number> {
    const { scheme } = successor.publicKey;
    return this.#writer.write(
      name,
      owner,
      { operation: "rotate", scheme, content: keyFile },
      successor,
    );
  }

  /** Takes a name back after a bare rotation. */
  async undoRotation(name: string, previousOwner: Identity): Promise<number> {
    const previousKey = previousOwner.publicKey.key;
    return this.#own.undo(foldName(name), previousOwner, () =>
      this.#writer.write(name, previousOwner, { operation: "undo", previousKey }),
    );
  }

  /** Lets the phrase take the name back. Have it safely shown first: nothing replaces a lost one. */
  async setRecoveryKey(name: string, owner: Identity, phrase: RecoveryPhrase): Promise<number> {
    return this.#recoverer.set(foldName(name), owner, phrase);
  }

  async replaceRecoveryKey(
    name: string,
    phrase: RecoveryPhrase,
    newPhrase: RecoveryPhrase,
  ): Promise<number> {
    return this.#recoverer.retire(foldName(name), phrase, newPhrase);
  }

  async removeRecoveryKey(name: string, phrase: RecoveryPhrase): Promise<number> {
    return this.#recoverer.retire(foldName(name), phrase);
  }

  /** Gives the name to `successor`, whoever has it. Save `successor` first. Safe to call again. */
  async recover(name: string, phrase: RecoveryPhrase, successor: Identity): Promise<number> {
    await this.#recoverer.recover(foldName(name), phrase, successor);
    // The recovery's signature is not a proof of the `key` file, so the new key writes the file again.
    return this.put(name, "key", successor.keyFile, successor);
  }

  /** Makes the name refuse bare and unsigned writes. */
  lock(name: string, owner: Identity): Promise<number> {
    return this.#writer.write(name, owner, { operation: "lock" });
  }

  unlock(name: string, owner: Identity): Promise<number> {
    return this.#writer.write(name, owner, { operation: "unlock" });
  }
}
