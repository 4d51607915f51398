// labels/ computes the VRF label that the log files a name under, from the log's secret keys. A
// name has one label in a log, and nobody without the secret can compute it.

import { Batcher } from "../../../protocol/base/batcher.js";
import { overloaded } from "../../../protocol/base/errors.js";
import type { FoldedName } from "../../../protocol/names/name.js";
import type { LabelledName } from "../../../store/log/log-writes.js";
import { createPool } from "../../crypto/thread-pool.js";
import { MAX_QUEUED_CHECKS } from "../../limits/capacity.js";
import type { LogKeys } from "./keys.js";
import labelAll from "./worker.js";

/** Fewer names than this take less time than waking a thread. */
const MIN_BATCH_FOR_THREAD = 8;
const LABELS_PER_JOB = 250;
const PROOFS_PER_JOB = 50;

/** Each use has its own threads, so that none holds up another. */
export class Labeller {
  readonly #forRequests = createPool("log/labels/worker.js");
  readonly #forEpochs = createPool("log/labels/worker.js");
  readonly #forImport = createPool("log/labels/worker.js");
  /** Concurrent requests share a job. */
  readonly #batchers = new WeakMap<LogKeys, Batcher<FoldedName, LabelledName>>();
  #requests = 0;

  /** Anyone can ask for any name, so this never runs on the event loop. */
  async forRequest(keys: LogKeys, names: FoldedName[]): Promise<LabelledName[]> {
    if (names.length === 0) return [];
    if (this.#requests >= MAX_QUEUED_CHECKS) throw overloaded();
    const batcher =
      this.#batchers.get(keys) ??
      new Batcher((all) => labelOn(this.#forRequests, keys.vrfSeed, all, true));
    this.#batchers.set(keys, batcher);
    this.#requests++;
    try {
      return await batcher.addAll(names);
    } finally {
      this.#requests--;
    }
  }

  /** A busy epoch leaves each proof to the first request for it. */
  async forEpoch({ vrfSeed }: LogKeys, names: FoldedName[]): Promise<LabelledName[]> {
    if (names.length >= MIN_BATCH_FOR_THREAD) return labelOn(this.#forEpochs, vrfSeed, names);
    return labelAll({ vrfSeed, names, withProofs: true });
  }

  forImport({ vrfSeed }: LogKeys, names: FoldedName[]): Promise<LabelledName[]> {
    return labelOn(this.#forImport, vrfSeed, names);
  }

  async close(): Promise<void> {
    const pools = [this.#forRequests, this.#forEpochs, this.#forImport];
    await Promise.all(pools.map((pool) => pool.destroy()));
  }
}

async function labelOn(
  pool: ReturnType<typeof createPool>,
  vrfSeed: Uint8Array,
  names: FoldedName[],
  withProofs = false,
): Promise<LabelledName[]> {
  const perJob = withProofs ? PROOFS_PER_JOB : LABELS_PER_JOB;
  const jobs: Promise<LabelledName[]>[] = [];
  for (let start = 0; start < names.length; start += perJob) {
    const some = names.slice(start, start + perJob);
    jobs.push(pool.run({ vrfSeed, names: some, withProofs }));
  }
  return (await Promise.all(jobs)).flat();
}
