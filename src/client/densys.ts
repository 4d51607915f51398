import type { GetResponse } from "../../gen/densys/v1/phonebook_pb.js";
import type { Record as WireRecord } from "../../gen/densys/v1/record_pb.js";
import { equalBytes, toBytes, toHex } from "../protocol/bytes.js";
import { type PublicKey, samePublicKey } from "../protocol/eddsa.js";
import { DensysError } from "../protocol/errors.js";
import { encryptionKeyOf, type FileName } from "../protocol/files.js";
import { type FoldedName, foldName, tryFoldName } from "../protocol/name.js";
import { quote } from "../protocol/text.js";
import { WIRE_FILES } from "../protocol/wire.js";
import { fetchClaim, type WritePlan, writeBound } from "./bound-write.js";
import { Connection, type ConnectionOptions, errorOf } from "./connection.js";
import type { Identity } from "./identity.js";
import { fetchKeyHistory, type KeyHistoryEntry } from "./key-history.js";
import type { Pin, PinStore } from "./pins.js";
import { askInPopup } from "./popup.js";
import {
  checkName,
  claimName,
  type NameCheck,
  type ProvisionOptions,
  provisioningUrl,
} from "./provision.js";
import {
  type ClaimedFile,
  claimOfFile,
  claimOfRecord,
  malformed,
  type Resolved,
  type ResolvedFile,
  resolvedFile,
  resolvedOf,
} from "./record.js";
import { Trust } from "./trust.js";
import { TrustError } from "./trust-error.js";
import { type WatchOptions, type WatchUpdate, watchNames } from "./watch.js";

export interface DensysOptions extends ConnectionOptions {
  /** The default lasts as long as this object. Give a lasting one, or each run is a first use. */
  pins?: PinStore;
}

export interface Lookup {
  name: string;
  file: FileName;
}

/**
 * A client for one server. Every read is checked against the proofs and the pins, and every write
 * is bound to one revision. Failures are `DensysError`s.
 */
export class Densys {
  readonly #connection: Connection;
  readonly #trust: Trust;

  constructor({ pins = new Map(), ...options }: DensysOptions) {
    this.#connection = new Connection(options);
    this.#trust = new Trust(this.#connection, pins);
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
    await claimName(this.#connection, name, publicKeyOf(owner), options);
    return this.#takePossession(name, owner);
  }

  /** Lets the user provision a name on the server's own page. Call it straight from a click. */
  async provisionInPopup(owner: Identity | PublicKey, suggestedName?: string): Promise<Resolved> {
    const name = await askInPopup(provisioningUrl(this.server, suggestedName, publicKeyOf(owner)));
    return this.#takePossession(name, owner);
  }

  /** A name's key and files. Pins it on first use, and throws a `TrustError` at a surprise. */
  async resolve(name: string): Promise<Resolved> {
    const folded = foldName(name);
    const pin = await this.#trust.pinOf(folded);
    return this.#checkRecord(folded, await this.#fetchRecord(folded), pin);
  }

  /** Pins what the server now says. With `expectedKey`, only if that is the owner key. */
  async trust(name: string, expectedKey?: Uint8Array): Promise<Resolved> {
    const folded = foldName(name);
    const record = await this.#fetchRecord(folded);
    const claim = claimOfRecord(folded, record);
    const { key } = claim.owner;
    if (expectedKey && !equalBytes(key, expectedKey)) {
      const message = `${quote(name)} has the key ${toHex(key)}, not the expected ${toHex(expectedKey)}`;
      throw new TrustError("key_swapped", message, key);
    }
    await this.#trust.accept(claim);
    return resolvedOf(claim, record);
  }

  /** One file, checked as `resolve` checks it. */
  async get(name: string, file: FileName): Promise<ResolvedFile> {
    const request = { name: foldName(name), file: WIRE_FILES[file] };
    const pin = await this.#trust.pinOf(request.name);
    const response = await this.#connection.call((rpc, options) => rpc.get(request, options));
    return this.#checkFile(request.name, file, response, pin);
  }

  /** Up to 100 files in one request. A lookup that fails has its error in its place. */
  async batchGet(lookups: Lookup[]): Promise<(ResolvedFile | DensysError)[]> {
    const pins = await Promise.all(
      lookups.map(({ name }) => this.#trust.pinOf(tryFoldName(name) ?? "")),
    );
    const request = {
      lookups: lookups.map(({ name, file }) => ({ name, file: WIRE_FILES[file] })),
    };
    const { results } = await this.#connection.call((rpc, options) =>
      rpc.batchGet(request, options),
    );
    const check = async ({ name, file }: Lookup, index: number): Promise<ResolvedFile> => {
      const folded = foldName(name);
      const outcome = results[index]?.outcome;
      if (outcome?.case === "found")
        return this.#checkFile(folded, file, outcome.value, pins[index]);
      throw outcome?.case ? errorOf(outcome.value) : malformed(name, "is missing");
    };
    return Promise.all(lookups.map((lookup, index) => check(lookup, index).catch(asResult)));
  }

  /** The changes of a name's owner key, oldest first. This works whatever is pinned. */
  async history(name: string): Promise<KeyHistoryEntry[]> {
    return fetchKeyHistory(this.#connection, await fetchClaim(this.#connection, foldName(name)), 0);
  }

  /** The state of up to 100 names, then each change. It reconnects by itself. */
  watch(names: string[], options: WatchOptions = {}): AsyncGenerator<WatchUpdate> {
    for (const name of names) foldName(name);
    return watchNames(
      this.#connection,
      names,
      (...event) => this.#checkStreamed(...event),
      options,
    );
  }

  /** Stores a file. Like the other writes, it returns the revision that it made. */
  put(
    name: string,
    file: FileName,
    content: string | Uint8Array,
    owner: Identity,
  ): Promise<number> {
    return this.edit(name, file, () => content, owner);
  }

  /** Stores what `edit` makes of the file as the server has it. A conflict runs `edit` again. */
  edit(
    name: string,
    file: FileName,
    edit: (stored: Uint8Array | undefined) => string | Uint8Array,
    owner: Identity,
  ): Promise<number> {
    return this.#write(name, owner, ({ files }) => ({
      operation: "put",
      file,
      content: toBytes(edit(files[file]?.content)),
    }));
  }

  /** Deleting "key" deletes the name. */
  delete(name: string, file: FileName, owner: Identity): Promise<number> {
    return this.#write(name, owner, () => ({ operation: "delete", file }));
  }

  /** Hands the name to `heir`, for good. Save `heir` first. */
  rotate(name: string, owner: Identity, heir: Identity, keyFile = heir.keyFile): Promise<number> {
    const { scheme } = heir.publicKey;
    return this.#write(
      name,
      owner,
      () => ({ operation: "rotate", scheme, content: keyFile }),
      heir,
    );
  }

  /** Takes a name back after a bare rotation. */
  async undoRotation(name: string, previousOwner: Identity): Promise<number> {
    const previousKey = previousOwner.publicKey.key;
    const revision = await this.#write(name, previousOwner, () => ({
      operation: "undo",
      previousKey,
    }));
    await this.trust(name, previousKey);
    return revision;
  }

  /** Makes the name refuse bare and unsigned writes. */
  lock(name: string, owner: Identity): Promise<number> {
    return this.#write(name, owner, () => ({ operation: "lock" }));
  }

  unlock(name: string, owner: Identity): Promise<number> {
    return this.#write(name, owner, () => ({ operation: "unlock" }));
  }

  async #write(
    name: string,
    signer: Identity,
    change: WritePlan["change"],
    heir?: Identity,
  ): Promise<number> {
    const outcome = await writeBound(this.#connection, {
      name: foldName(name),
      signer,
      change,
      heir,
    });
    await this.#trust.remember(outcome);
    return outcome.revision;
  }

  async #takePossession(name: string, owner: Identity | PublicKey): Promise<Resolved> {
    const publicKey = publicKeyOf(owner);
    const claim = await fetchClaim(this.#connection, foldName(name));
    if (!samePublicKey(claim.owner, publicKey)) {
      throw new DensysError(
        "name_taken",
        `the name ${quote(name)} is taken by another key; choose another`,
      );
    }
    const published = encryptionKeyOf((claim.files.key as ClaimedFile).content);
    if ("keyFile" in owner && owner.encryptionSecret && published.length === 0) {
      await this.put(name, "key", owner.keyFile, owner);
    } else {
      await this.#trust.remember({ ...claim, files: {} });
    }
    return this.resolve(name);
  }

  async #fetchRecord(name: FoldedName): Promise<WireRecord> {
    const { record } = await this.#connection.call((rpc, options) =>
      rpc.getRecord({ name }, options),
    );
    if (!record) throw malformed(name, "is empty");
    return record;
  }

  async #checkRecord(
    name: FoldedName,
    record: WireRecord,
    pin: Pin | undefined,
  ): Promise<Resolved> {
    const claim = claimOfRecord(name, record);
    await this.#trust.check(claim, pin);
    return resolvedOf(claim, record);
  }

  async #checkFile(
    name: FoldedName,
    file: FileName,
    response: GetResponse,
    pin: Pin | undefined,
  ): Promise<ResolvedFile> {
    const claim = claimOfFile(name, file, response);
    await this.#trust.check(claim, pin);
    return resolvedFile(claim.files[file] as ClaimedFile);
  }

  async #checkStreamed(name: string, record: WireRecord | undefined): Promise<Resolved> {
    const folded = foldName(name);
    const pin = await this.#trust.pinOf(folded);
    // A read or write of ours may have moved the pin on while this event was under way.
    if (!record || record.revision < (pin?.revision ?? 0)) return this.resolve(name);
    return this.#checkRecord(folded, record, pin);
  }
}

function publicKeyOf(owner: Identity | PublicKey): PublicKey {
  return "publicKey" in owner ? owner.publicKey : owner;
}

function asResult(error: unknown): DensysError {
  if (error instanceof DensysError) return error;
  throw error;
}
