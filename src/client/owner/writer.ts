// What an owner does: provisioning, writes and recovery. Every write is bound to one revision, and
// goes into the journal before it is sent. None waits for the log.

import { NO_BYTES } from "../../protocol/base/bytes.js";
import type { PublicKey } from "../../protocol/base/eddsa.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { foldName } from "../../protocol/names/name.js";
import type { FileName } from "../../protocol/records/files.js";
import type { Change } from "../../protocol/signing/statement.js";
import type { Claim, Resolved } from "../claims/claim.js";
import { asShown, type Entry, entriesOfWrite } from "../journal/entries.js";
import { Journals } from "../journal/journal.js";
import type { Identity } from "../keys/identity.js";
import type { Log } from "../log/log.js";
import type { VerifiedProof } from "../log/prover.js";
import type { Connection } from "../net/connection.js";
import { Reader, resolved } from "../read/reader.js";
import type { Trust } from "../read/trust.js";
import type { LogStore } from "../state/stores.js";
import { writtenIn } from "../state/written.js";
import { type WritePlan, writeBound } from "./bound-write.js";
import { type Edit, edited } from "./edit.js";
import { OwnName } from "./own-name.js";
import { claimName, keyToPublish, type ProvisionOptions, publicKeyOf } from "./provision.js";

export class Writer {
  readonly reader: Reader;
  readonly own: OwnName;
  readonly journals: Journals;
  readonly #connection: Connection;
  readonly #trust: Trust;
  readonly #log: Log | undefined;

  constructor(connection: Connection, trust: Trust, logStore: LogStore, log: Log | undefined) {
    this.#log = log;
    this.#connection = connection;
    this.#trust = trust;
    this.reader = new Reader(connection, trust);
    this.own = new OwnName(this.reader, trust);
    this.journals = new Journals(logStore);
  }

  async provision(
    name: string,
    owner: Identity | PublicKey,
    options: ProvisionOptions,
  ): Promise<Resolved> {
    const before = await this.#log?.proveOnce(foldName(name));
    const publicKey = publicKeyOf(owner);
    const wasFree = await this.journals.provisioning(foldName(name), publicKey, (onDoubt) =>
      claimName(this.#connection, name, publicKey, options, onDoubt),
    );
    return this.afterProvisioning(name, owner, wasFree, before);
  }

  async afterProvisioning(
    name: string,
    owner: Identity | PublicKey,
    isNew: boolean,
    before?: VerifiedProof,
  ): Promise<Resolved> {
    const { claim } = await this.own.afterProvisioning(foldName(name), owner, isNew);
    await this.journals.provisioned(claim, isNew, before);
    const plan = keyToPublish(claim, owner);
    if (plan) await this.write(name, plan.signer, plan.change);
    return resolved(await this.reader.checked(claim.name, undefined, "once"));
  }

  write(name: string, signer: Identity, change: Change, successor?: Identity): Promise<number> {
    const read = async (): Promise<Claim> => this.own.forWrite(foldName(name), signer);
    return this.execute({ signer, successor, read, change: () => change });
  }

  edit(name: string, file: FileName, edit: Edit, signer: Identity): Promise<number> {
    let written: Uint8Array = NO_BYTES;
    let own: Uint8Array | undefined;
    return this.execute({
      signer,
      isEdit: true,
      read: async () => {
        const { claim } = await this.own.checked(foldName(name), signer);
        written = writtenIn(await this.#trust.pinOf(claim.name), file);
        return claim;
      },
      change: (claim) => {
        const made = edited(claim, file, edit, signer, written);
        own = made.own;
        return { operation: "put", file, content: made.content };
      },
      ownPart: () => own,
    });
  }

  async execute(plan: WritePlan): Promise<number> {
    const entriesOf = (current: Claim, change: Change): Entry[] =>
      entriesOfWrite(current, change, plan.successor ?? plan.signer);
    const outcome = await writeBound(this.#connection, plan, {
      attempt: (current, change, send) =>
        this.journals.during(current.name, entriesOf(current, change), send),
      shown: (current, change) =>
        this.journals.acknowledged(current.name, asShown(entriesOf(current, change))),
    }).catch((error) => {
      if (!hasReason(error, "wrong_source")) throw error;
      // `fetch` cannot choose the address that it sends from.
      const advice = 'announce in "densys/peer" does that, and so does the command densys announce';
      throw new DensysError("wrong_source", `${error.message}; ${advice}`, { cause: error });
    });
    await this.#trust.remember(outcome, plan.signer.publicKey, plan.ownPart?.());
    return outcome.revision;
  }
}
