// log/ runs the transparency log. The sequencer turns queued changes of names into epochs,
// witnesses cosign those, and the prover answers from the published one. The log only grows, and no
// checkpoint leaves the server until a failover cannot lose it.

import { setMaxListeners } from "node:events";
import { DensysError, isRefusal, messageOf, type Refusal } from "../../protocol/base/errors.js";
import { formatPolicy, type Policy } from "../../protocol/log/policy.js";
import type { NameProof } from "../../protocol/log/proof.js";
import type { Tile } from "../../protocol/log/tiles.js";
import { type FoldedName, foldName } from "../../protocol/names/name.js";
import type { StoredLink } from "../../store/log/log-reads.js";
import type { LogState } from "../../store/log/rows.js";
import type { Context } from "../core/context.js";
import { CONSISTENCY_COST, checkCount } from "../limits/capacity.js";
import type { LogContext } from "./context.js";
import { keysOf, type LogKeys } from "./labels/keys.js";
import { Labeller } from "./labels/labeller.js";
import { noEpochYet, type Proofs, Prover } from "./prover.js";
import { Sequencer } from "./sequencer.js";
import { consistencyProof, entryOf, narrowTile } from "./stored-tree.js";
import { Witnesses } from "./witnesses.js";

const WARNING_INTERVAL_MS = 60_000;

export interface LogOptions {
  /** Its witnesses, groups and quorum. The log's own key comes from the database. */
  policy: Policy;
  /** Where others reach this server, if it knows. */
  publicUrl: string | undefined;
  warn: (message: string) => void;
}

interface LogHealth {
  epochAgeSeconds: number;
  queued: number;
  size: number;
  importing: boolean;
}

/** The log's operations, each behind its limits. None counts as a use of a name. */
export class TransparencyLog {
  readonly #context: LogContext;
  readonly #options: LogOptions;
  readonly #sequencer: Sequencer;
  readonly #prover: Prover;
  readonly #startedAt: Date;
  readonly #warnedAt = new Map<string, number>();
  #keys: LogKeys | undefined;
  #durable: string[] = [];

  constructor({ store, gate, now }: Context, options: LogOptions, stopping: AbortSignal) {
    const warn = (message: string): void => void (stopping.aborted || this.#warn(message));
    const source = {
      proveConsistency: (old: number, size: number) => consistencyProof(store.logReads, old, size),
      size: () => this.#state().then(({ pending, published }) => (pending ?? published)?.size ?? 0),
    };
    // Each witness's request listens.
    setMaxListeners(0, stopping);
    this.#options = options;
    this.#startedAt = now();
    this.#context = {
      store,
      gate,
      now,
      labeller: new Labeller(),
      witnesses: new Witnesses(options.policy, source, warn),
      keysOf: (state) => this.#keysOf(state),
      makeDurable: (checkpoint) => this.#makeDurable(checkpoint),
    };
    this.#sequencer = new Sequencer(this.#context, stopping, (error) =>
      warn(`cannot extend the log: ${messageOf((error as Error).cause ?? error)}`),
    );
    this.#prover = new Prover(this.#context, this.#sequencer);
  }

  start(): Promise<void> {
    return this.#sequencer.start();
  }

  /** Says that a name may have changed, which spares its epoch the wait for the next poll. */
  wake(): void {
    this.#sequencer.wake();
  }

  catchUp(): Promise<void> {
    return this.#sequencer.catchUp();
  }

  policy(source: string): Promise<string> {
    return this.#read(source, async () => {
      const state = await this.#state();
      const { id, signer } = this.#keysOf(state);
      // Clients pin the key, so a failover must not lose it either.
      await this.#makeDurable(state.secrets.origin);
      const { policy, publicUrl } = this.#options;
      const url = publicUrl && `${publicUrl.replace(/\/+$/, "")}/log/${id}`;
      return formatPolicy({ ...policy, logs: [{ key: signer, url }] });
    });
  }

  /** Undefined if `logId` is not this log's. */
  checkpoint(source: string, logId: string): Promise<string | undefined> {
    return this.#read(source, async () => {
      const state = await this.#state();
      if (this.#keysOf(state).id !== logId) return undefined;
      if (!state.published) throw noEpochYet();
      await this.#makeDurable(state.published.checkpoint);
      return state.published.checkpoint;
    });
  }

  /** Those of the pending epoch too, which a witness replays before it cosigns. */
  tile(source: string, logId: string, tile: Tile): Promise<Uint8Array | undefined> {
    return this.#read(source, async () => {
      const [stored] = await this.#context.store.logReads.tiles([tile]);
      if (!stored) return undefined;
      const isOurs = (keys?: LogKeys): boolean => keys?.signer.name === stored.origin;
      const keys = isOurs(this.#keys) ? this.#keys : await this.#currentKeys();
      if (!isOurs(keys) || keys?.id !== logId) return undefined;
      await this.#makeDurable(stored.checkpoint);
      return narrowTile(tile, stored.content);
    });
  }

  /** Each name has its own outcome, in order. */
  prove(
    source: string,
    spellings: string[],
    knownSize: number,
  ): Promise<{ epoch: Proofs["epoch"]; results: (NameProof | Refusal)[] }> {
    checkCount(spellings.length, "names");
    const cost = spellings.length + (knownSize > 0 ? CONSISTENCY_COST : 0);
    return this.#context.gate.allow("proofs", source, cost, async () => {
      const names = spellings.map(foldOrRefuse);
      const valid = names.filter((name) => typeof name === "string");
      const proofs =
        (this.#keys && (await this.#prover.prove(source, this.#keys, valid, knownSize))) ??
        (await this.#prover.prove(source, await this.#currentKeys(), valid, knownSize));
      if (!proofs) throw noEpochYet();
      const results = names.map((name) =>
        typeof name === "string" ? (proofs.results.get(name) as NameProof | Refusal) : name,
      );
      return { epoch: proofs.epoch, results };
    });
  }

  chain(source: string, name: string, afterVersion: number): Promise<StoredLink[]> {
    return this.#read(source, async () =>
      this.#prover.chain(source, await this.#currentKeys(), foldName(name), afterVersion),
    );
  }

  proveConsistency(source: string, oldSize: number, newSize: number): Promise<Uint8Array[]> {
    return this.#context.gate.allow("proofs", source, CONSISTENCY_COST, async () => {
      const size = (await this.#state()).published?.size ?? 0;
      if (oldSize <= newSize && newSize <= size) {
        return consistencyProof(this.#context.store.logReads, oldSize, newSize);
      }
      throw new DensysError(
        "malformed_request",
        `the log has ${size} entries; give an old size and a new size, in that order, up to that`,
      );
    });
  }

  /** From the state that the sequencer last read, so it also answers while the database is away. */
  health(): LogHealth {
    const { published, queued = 0 } = this.#sequencer.state ?? {};
    const time = published ? entryOf(published).time : this.#startedAt;
    return {
      epochAgeSeconds: (this.#context.now().getTime() - time.getTime()) / 1000,
      queued,
      size: published?.size ?? 0,
      importing: !published?.complete,
    };
  }

  close(): Promise<void> {
    return this.#context.labeller.close();
  }

  #read<T>(source: string, work: () => Promise<T>): Promise<T> {
    return this.#context.gate.allow("reads", source, 1, work);
  }

  async #state(): Promise<LogState> {
    const state = await this.#context.store.logReads.state();
    if (state) return state;
    throw noEpochYet();
  }

  async #currentKeys(): Promise<LogKeys> {
    return this.#keysOf(await this.#state());
  }

  /** An operator can begin another log, or restore one, while we run. */
  #keysOf({ secrets }: LogState): LogKeys {
    if (this.#keys?.signer.name !== secrets.origin) this.#keys = keysOf(secrets);
    return this.#keys;
  }

  async #makeDurable(text: string): Promise<void> {
    if (this.#durable.includes(text)) return;
    await this.#context.store.standby.caughtUp();
    // The origin, the published checkpoint and the pending one are asked for side by side.
    this.#durable = [...new Set([text, ...this.#durable])].slice(0, 3);
  }

  #warn(message: string): void {
    const now = performance.now();
    for (const [old, at] of this.#warnedAt) {
      if (now - at > WARNING_INTERVAL_MS) this.#warnedAt.delete(old);
    }
    if (this.#warnedAt.has(message)) return;
    this.#warnedAt.set(message, now);
    this.#options.warn(message);
  }
}

function foldOrRefuse(spelling: string): FoldedName | Refusal {
  try {
    return foldName(spelling);
  } catch (error) {
    if (isRefusal(error)) return error;
    throw error;
  }
}
