// phonebook/ holds the server's rules, apart from any interface: REST, RPC, DNS and HKP only
// translate to the methods here. So a rule or a limit is the same on all of them. A change is
// acknowledged only once it is durable, and servers share nothing but the database.

import { hasReason, type Refusal } from "../protocol/base/errors.js";
import { foldName } from "../protocol/names/name.js";
import type { PkiSummary } from "../protocol/pki/self-signatures.js";
import type { KeyChange, RecoveryChange } from "../protocol/records/changes.js";
import type { FileName } from "../protocol/records/files.js";
import type { FileContent, ProvenFile } from "../store/names/lookups.js";
import type { Store } from "../store/store.js";
import type { Entry } from "../store/tables/names.js";
import type { Captcha, Challenge } from "./captcha/captcha.js";
import type { Context } from "./core/context.js";
import {
  type FileLookup,
  type HistoryPage,
  readEntry,
  readFile,
  readFiles,
  readKeyHistory,
  readRecoveryHistory,
  type WithContent,
} from "./core/read.js";
import { Verifier } from "./crypto/verifier.js";
import { findHost, type HostAnswer, type HostQuestion } from "./directory.js";
import { findPgpKeys, type PgpSearch } from "./keyserver/find.js";
import { indexContinually } from "./keyserver/indexer.js";
import { type Receipt, receivePgpKeys } from "./keyserver/receive.js";
import { Arrivals } from "./limits/arrivals.js";
import { checkCount, NAMES_PER_READ } from "./limits/capacity.js";
import { Gate } from "./limits/gate.js";
import type { StorageLimits } from "./limits/storage.js";
import { type LogOptions, TransparencyLog } from "./log/transparency-log.js";
import { RangeFilter } from "./moderation/ranges.js";
import { WriteCounter } from "./moderation/write-counter.js";
import { Readiness } from "./readiness.js";
import { type Ownership, proveOwnership, type RelayClaim } from "./relay/ownership.js";
import { sweep, sweepDaily } from "./sweeper.js";
import { WatchHub } from "./watch/hub.js";
import type { WatchEvent } from "./watch/watcher.js";
import { mayRevoke, type WriteRequest } from "./write/authorize.js";
import { checkOpenToAll } from "./write/invitation.js";
import {
  checkName,
  type NameCheck,
  type Provisioned,
  type ProvisionRequest,
  provision,
} from "./write/provision.js";
import { changeRecovery, type RecoveryRequest } from "./write/recovery.js";
import { Writer, type Written } from "./write/writer.js";

interface PhonebookOptions {
  store: Store;
  captcha: Captcha;
  inviteToken: string | undefined;
  onlyByInvitation?: boolean;
  rateLimit: boolean;
  storageLimits: StorageLimits;
  log: LogOptions;
  now: () => Date;
}

export type { Entry };
export type FoundFile = WithContent<ProvenFile>;

/**
 * Every operation, for every interface, each behind its limits. `source` is the caller's address:
 * dotted IPv4 or canonical IPv6. Operations refuse by throwing a `DensysError`. A write is not
 * carried out after its `deadline`, a time on the clock of `performance.now()`.
 */
export class Phonebook {
  readonly now: () => Date;
  /** Adapters charge each request here before they read it. */
  readonly arrivals: Arrivals;
  readonly log: TransparencyLog;
  readonly readiness: Readiness;
  readonly writeCounter: WriteCounter;
  readonly #ranges: RangeFilter;
  readonly #context: Context;
  readonly #gate: Gate;
  readonly #writer: Writer;
  readonly #hub: WatchHub;
  readonly #stopping = new AbortController();

  constructor({ rateLimit, log, ...parts }: PhonebookOptions) {
    this.now = parts.now;
    this.arrivals = new Arrivals(rateLimit);
    this.#gate = new Gate(rateLimit);
    this.#context = {
      ...parts,
      gate: this.#gate,
      verifier: new Verifier(this.#gate),
    };
    this.#ranges = new RangeFilter(parts.store.refusedRanges);
    this.writeCounter = new WriteCounter(parts);
    this.#writer = new Writer(this.#context);
    this.#hub = new WatchHub(this.#context);
    this.log = new TransparencyLog(this.#context, log, this.#stopping.signal);
    this.readiness = new Readiness(this.#context, this.#stopping.signal);
  }

  checkName(source: string, name: string): Promise<NameCheck> {
    return this.#search(source, () => checkName(this.#context, name));
  }

  challenge(source: string): Promise<Challenge> {
    return this.#provisioning(source, async () => {
      checkOpenToAll(this.#context);
      return this.#context.captcha.challenge(this.now());
    });
  }

  provision(source: string, request: ProvisionRequest): Promise<Provisioned> {
    return this.#provisioning(source, () =>
      this.#change(source, request.name, () => provision(this.#context, source, request)),
    );
  }

  /** The bytes alone. */
  getContent(source: string, name: string, file: FileName): Promise<WithContent<FileContent>> {
    const { content } = this.#context.store.lookups;
    return this.#read(source, 1, () => readFile(this.#context, content, { name, file }));
  }

  get(source: string, name: string, file: FileName): Promise<FoundFile> {
    const { provenFile } = this.#context.store.lookups;
    return this.#read(source, 1, () => readFile(this.#context, provenFile, { name, file }));
  }

  /** A lookup that its adapter could not parse is passed as that refusal, and keeps its place. */
  batchGet(source: string, lookups: (FileLookup | Refusal)[]): Promise<(FoundFile | Refusal)[]> {
    checkCount(lookups.length, "lookups");
    return this.#read(source, lookups.length, () => readFiles(this.#context, lookups));
  }

  getEntry(source: string, name: string): Promise<Entry> {
    return this.#read(source, 1, () => readEntry(this.#context, name));
  }

  keyHistory(source: string, name: string, afterRevision: number): Promise<HistoryPage<KeyChange>> {
    return this.#search(source, () => readKeyHistory(this.#context, name, afterRevision));
  }

  recoveryHistory(
    source: string,
    name: string,
    after: number,
  ): Promise<HistoryPage<RecoveryChange>> {
    return this.#search(source, () => readRecoveryHistory(this.#context, name, after));
  }

  watch(source: string, names: string[], signal: AbortSignal): Promise<AsyncGenerator<WatchEvent>> {
    checkCount(names.length, "names");
    return this.#read(source, names.length, async () =>
      this.#hub.watch(source, names.map(foldName), signal),
    );
  }

  write(source: string, name: string, request: WriteRequest, deadline?: number): Promise<Written> {
    const work = (): Promise<Written> => this.#writer.write(source, name, request, deadline);
    return this.#gate.write(source, () => this.#change(source, name, work), mayRevoke(request));
  }

  changeRecovery(
    source: string,
    name: string,
    request: RecoveryRequest,
    deadline?: number,
  ): Promise<Written> {
    const work = (): Promise<Written> =>
      changeRecovery(this.#context, source, name, request, deadline);
    return this.#gate.write(source, () => this.#change(source, name, work), true);
  }

  /** Not limited by address: one resolver asks for many people, and UDP sources can be forged. */
  findHost(labels: string, question: HostQuestion): Promise<HostAnswer> {
    return findHost(this.#context, labels, question);
  }

  /** `readings` are the ways to interpret one search. The first that finds any keys wins. */
  findPgpKeys(source: string, readings: PgpSearch[]): Promise<Uint8Array[]> {
    return this.#search(source, () => findPgpKeys(this.#context, readings));
  }

  /** Each key is charged as a search, and as a write for each name that holds it. */
  receivePgpKeys(source: string, keyring: Uint8Array): Promise<Receipt[]> {
    return receivePgpKeys(this.#context, source, keyring, {
      search: (work) => this.#search(source, () => this.#ranges.allow(source, work)),
      write: (name, content) => this.write(source, name, { kind: "unsigned", content }),
    });
  }

  /** Only a name's present owner may listen or call at the relay. */
  proveOwnership(source: string, claim: RelayClaim): Promise<Ownership> {
    return this.#gate.allow("checks", source, 1, () =>
      this.#ranges.allow(source, () => proveOwnership(this.#context, this.#hub, source, claim)),
    );
  }

  summarizePki(source: string, key: Uint8Array): Promise<PkiSummary> {
    return this.#context.verifier.summarizePki(source, key);
  }

  sweep(): Promise<number> {
    return sweep(this.#context);
  }

  startSweeper(report: Parameters<typeof sweepDaily>[2]): void {
    void sweepDaily(this.#context, this.#stopping.signal, report);
  }

  startIndexer(report: (error: unknown) => void): void {
    void indexContinually(this.#context, this.#stopping.signal, report);
  }

  get watchedNames(): number {
    return this.#hub.watchedNames;
  }

  /** Ends watches, the sweeper, the indexer and epochs. Other requests can still finish. */
  beginStopping(): void {
    this.#stopping.abort();
    this.#hub.close();
  }

  async close(): Promise<void> {
    this.beginStopping();
    await Promise.all([this.#context.verifier.close(), this.log.close(), this.writeCounter.save()]);
  }

  async #change<T extends Written | Provisioned>(
    source: string,
    name: string,
    work: () => Promise<T>,
  ): Promise<T> {
    const result = await withDurableRefusal(this.#context, this.#ranges.allow(source, work));
    if (!("changed" in result) || result.changed) this.writeCounter.count(source, name);
    this.log.wake();
    return result;
  }

  #read<T>(source: string, names: number, work: () => Promise<T>): Promise<T> {
    return this.#gate.allow("reads", source, Math.ceil(names / NAMES_PER_READ) || 1, work);
  }

  #search<T>(source: string, work: () => Promise<T>): Promise<T> {
    return this.#read(source, 1, () => this.#gate.admit(work));
  }

  #provisioning<T>(source: string, work: () => Promise<T>): Promise<T> {
    return this.#gate.allow("provisions", source, 1, () => this.#gate.admit(work));
  }
}

/**
 * A client that repeats a request takes these refusals to mean that its first attempt was carried
 * out. So, like a success, they wait until a failover cannot undo that attempt.
 */
async function withDurableRefusal<T>({ store }: Context, write: Promise<T>): Promise<T> {
  try {
    return await write;
  } catch (error) {
    if (hasReason(error, "name_taken", "name_not_found", "stale_revision"))
      await store.standby.caughtUp();
    throw error;
  }
}
