import { setTimeout as sleep } from "node:timers/promises";
import { Batcher } from "../../protocol/base/batcher.js";
import { equalBytes, NO_BYTES } from "../../protocol/base/bytes.js";
import { isRefusal, type Refusal, unavailable } from "../../protocol/base/errors.js";
import { MAX_BATCH } from "../../protocol/base/limits.js";
import type { EpochProof, NameProof } from "../../protocol/log/proof.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { isExpired } from "../../protocol/records/expiry.js";
import type { LogReads, NameLogStatus, StoredLink } from "../../store/log/log-reads.js";
import type { LabelledName } from "../../store/log/log-writes.js";
import type { StoredEpoch } from "../../store/log/rows.js";
import type { LogContext } from "./context.js";
import type { LogKeys } from "./labels/keys.js";
import { MapNode, SLOTS } from "./map-node.js";
import type { Sequencer } from "./sequencer.js";
import { queryFor, StoredMap } from "./stored-map.js";
import { consistencyProof, entryOf, proofOf } from "./stored-tree.js";

/** A request for a name whose change is on its way waits this long for it. */
const MAX_WAIT_MS = 1000;
const POLL_MS = 40;
const MAX_CACHED_PROOFS = 1000;
/** The 273 map nodes of the first three tiers have lower numbers. They take about a megabyte. */
const FIRST_UNCACHED_NODE = SLOTS ** 3;

export interface Proofs {
  epoch: EpochProof & { consistency: Uint8Array[] };
  results: Map<FoldedName, NameProof | Refusal>;
}

export function noEpochYet(): Refusal {
  return unavailable("the log has published no epoch yet");
}

function stillImporting(): Refusal {
  return unavailable("the log is still importing names, and cannot yet prove that one is absent");
}

/** Proves from the published epoch what a name's latest record is, or that it has none. */
export class Prover {
  readonly #context: LogContext;
  readonly #sequencer: Sequencer;
  readonly #map: PublishedMap;
  /** Consistency proofs that lead to one checkpoint, by their old size. */
  #cached = { checkpoint: "", proofs: new Map<number, Promise<Uint8Array[]>>() };

  constructor(context: LogContext, sequencer: Sequencer) {
    this.#context = context;
    this.#sequencer = sequencer;
    this.#map = new PublishedMap(context.store.logReads);
  }

  /** Undefined if `keys` are not those of the log, as just after another was begun. */
  async prove(
    source: string,
    keys: LogKeys,
    names: FoldedName[],
    knownSize: number,
  ): Promise<Proofs | undefined> {
    const statuses = await this.#waitUntilLogged([...new Set(names)]);
    const results: Proofs["results"] = new Map();
    const unlogged = statuses.filter(({ label }) => !label).map(({ name }) => name);
    const [logged, others] = await Promise.all([
      this.#withProofs(keys, statuses),
      this.#labelUnlogged(source, keys, unlogged).catch((error) => {
        if (!isRefusal(error)) throw error;
        for (const name of unlogged) results.set(name, error);
        return [];
      }),
    ]);

    const labelled = [...logged, ...others];
    const { epoch, map } = await this.#map.read(
      labelled.map(({ label }, index) => ({ label, mayBeAbsent: index >= logged.length })),
    );
    if (!epoch) throw noEpochYet();
    if (!equalBytes(entryOf(epoch).vrfKey, keys.vrfKey)) return undefined;
    for (const { name, label, vrfProof } of labelled) {
      const leaf = map.leafOf(label);
      const proof = {
        ...map.pathOf(label),
        vrfProof: vrfProof as Uint8Array,
        record: leaf?.record ?? NO_BYTES,
        previousHead: leaf?.previousHead ?? NO_BYTES,
      };
      results.set(name, leaf || epoch.complete ? proof : stillImporting());
    }
    await this.#context.makeDurable(epoch.checkpoint);
    const consistency = await this.#consistency(knownSize, epoch);
    return { epoch: { ...proofOf(epoch), consistency }, results };
  }

  async chain(
    source: string,
    keys: LogKeys,
    name: FoldedName,
    afterVersion: number,
  ): Promise<StoredLink[]> {
    const { logReads } = this.#context.store;
    const [status] = await logReads.statuses([name]);
    const [labelled] = status?.label ? [status] : await this.#labelUnlogged(source, keys, [name]);
    const after = Math.min(afterVersion, Number.MAX_SAFE_INTEGER);
    return logReads.chain(labelled?.label as Uint8Array, after, MAX_BATCH);
  }

  /** Waits briefly for these names' changes to be published, and queues any that the log lacks. */
  async #waitUntilLogged(names: FoldedName[]): Promise<NameLogStatus[]> {
    const { store, now } = this.#context;
    const needsQueueing = ({ expiresAtMs, label, waiting }: NameLogStatus): boolean =>
      expiresAtMs !== null && (isExpired(new Date(expiresAtMs), now()) || !(label || waiting));
    for (const deadline = performance.now() + MAX_WAIT_MS; ; await sleep(POLL_MS)) {
      const statuses = await store.logReads.statuses(names);
      const missing = statuses.filter(needsQueueing).map(({ name }) => name);
      if (missing.length > 0) await store.logWrites.queueMissing(missing, now());
      else if (!statuses.some(({ waiting }) => waiting)) return statuses;
      if (this.#sequencer.isStalled || performance.now() > deadline) return statuses;
      this.#sequencer.wake();
    }
  }

  /** The names that the map has as living. A proof that is not stored yet is made, once. */
  async #withProofs(keys: LogKeys, statuses: NameLogStatus[]): Promise<LabelledName[]> {
    const { store, labeller } = this.#context;
    const logged = statuses.filter(
      (one): one is NameLogStatus & LabelledName => one.label !== null,
    );
    const unproved = logged.filter(({ vrfProof }) => !vrfProof).map(({ name }) => name);
    const made = await labeller.forRequest(keys, unproved);
    // If this fails, the next request makes them again.
    if (made.length > 0) store.logWrites.keepProofs(made).catch(() => {});
    return [...logged.filter(({ vrfProof }) => vrfProof), ...made];
  }

  async #labelUnlogged(
    source: string,
    keys: LogKeys,
    names: FoldedName[],
  ): Promise<LabelledName[]> {
    const { gate, labeller } = this.#context;
    if (names.length === 0) return [];
    return gate.allow("absences", source, names.length, () => labeller.forRequest(keys, names));
  }

  async #consistency(oldSize: number, { size, checkpoint }: StoredEpoch): Promise<Uint8Array[]> {
    if (oldSize === 0 || oldSize >= size) return [];
    if (this.#cached.checkpoint !== checkpoint || this.#cached.proofs.size >= MAX_CACHED_PROOFS) {
      this.#cached = { checkpoint, proofs: new Map() };
    }
    const { proofs } = this.#cached;
    const proof =
      proofs.get(oldSize) ??
      consistencyProof(this.#context.store.logReads, oldSize, size).catch((error) => {
        proofs.delete(oldSize);
        throw error;
      });
    proofs.set(oldSize, proof);
    return proof;
  }
}

interface Wanted {
  label: Uint8Array;
  mayBeAbsent: boolean;
}

interface MapSnapshot {
  epoch: StoredEpoch | undefined;
  map: StoredMap;
}

/** Reads the map for proofs. Concurrent requests share a statement, and the hashing. */
class PublishedMap {
  readonly #reads: LogReads;
  readonly #batcher = new Batcher<Wanted, MapSnapshot>(async (wanted) =>
    new Array(wanted.length).fill(await this.#read(wanted)),
  );
  /** Each is used only for a row with the very same bytes, so none can be out of date. */
  readonly #cached = new Map<number, { row: Buffer; node: MapNode }>();

  constructor(reads: LogReads) {
    this.#reads = reads;
  }

  /** One epoch, with the paths of these labels at least. */
  async read(wanted: Wanted[]): Promise<MapSnapshot> {
    const [shared] = await this.#batcher.addAll(wanted);
    return shared ?? this.#read([]);
  }

  async #read(wanted: Wanted[]): Promise<MapSnapshot> {
    const labelsOf = (some: Wanted[]): Uint8Array[] => some.map(({ label }) => label);
    const unlogged = wanted.filter(({ mayBeAbsent }) => mayBeAbsent);
    const rows = await this.#reads.map(queryFor(labelsOf(wanted), labelsOf(unlogged)));
    return { epoch: rows.epoch, map: new StoredMap(rows, (id, row) => this.#nodeOf(id, row)) };
  }

  #nodeOf(id: number, row: Uint8Array | undefined): MapNode {
    if (!row || id >= FIRST_UNCACHED_NODE) return new MapNode(row);
    const cached = this.#cached.get(id);
    if (cached?.row.equals(row)) return cached.node;
    // A copy, since the row is a slice that would keep a larger buffer alive.
    const copy = Buffer.alloc(row.length, row);
    const node = new MapNode(copy);
    this.#cached.set(id, { row: copy, node });
    return node;
  }
}
