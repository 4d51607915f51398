import { setTimeout as sleep } from "node:timers/promises";
import type { LogState, StoredEpoch } from "../../store/log/rows.js";
import { QUEUED_PER_EPOCH } from "./changes.js";
import type { LogContext } from "./context.js";
import { isEpochDue, isMisdated, publishPending, sealEpoch } from "./epochs.js";
import { newLogSecrets } from "./labels/keys.js";

/** The least time between two reads of the queue, in which changes gather for one epoch. */
const GATHER_MS = 100;
/** The most, for changes that were made elsewhere. */
const POLL_MS = 400;
/** Two servers whose clocks disagree would otherwise correct each other without a pause. */
const CORRECTION_PAUSE_MS = 60_000;

/** What to do after a step: go on at once, look again shortly, or wait for a change. */
type Next = "now" | "soon" | "later";

/** Makes epochs. Every server runs one, and whichever gets the lock does the next step. */
export class Sequencer {
  /** As the last step read it. */
  state: LogState | undefined;
  /** Whether the pending epoch failed to get its quorum when it was last tried. */
  isStalled = false;
  readonly #context: LogContext;
  readonly #signal: AbortSignal;
  readonly #report: (error: unknown) => void;
  #labelling: Promise<void> | undefined;
  /** Until our first epoch, the published one may lack witnesses that our policy has added. */
  #checksQuorum = true;
  #mayCorrectAt = 0;
  #wake: () => void = () => {};

  constructor(context: LogContext, signal: AbortSignal, report: (error: unknown) => void) {
    this.#context = context;
    this.#signal = signal;
    this.#report = report;
  }

  /** Returns once a new database has its log, and goes on in the background. */
  async start(): Promise<void> {
    const { store } = this.#context;
    try {
      if (!(await store.logReads.state())) {
        await store.logWrites.begin(newLogSecrets());
        await this.#step();
      }
    } catch (error) {
      this.#report(error);
    }
    void this.#run();
  }

  /** Says that the queue may have grown. */
  wake(): void {
    this.#wake();
  }

  /** Makes the epochs that are due without pausing, for a test that would else have to wait. */
  async catchUp(): Promise<void> {
    while ((await this.#step()) !== "later" && !this.isStalled);
  }

  async #run(): Promise<void> {
    while (!this.#signal.aborted) {
      const woken = new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
      const next = await this.#step().catch((error): Next => {
        this.#report(error);
        return "later";
      });
      if (next === "now") continue;
      await sleep(GATHER_MS, undefined, { ref: false });
      if (next === "soon") continue;
      await Promise.race([woken, sleep(POLL_MS - GATHER_MS, undefined, { ref: false })]);
    }
  }

  async #step(): Promise<Next> {
    const { store, witnesses, now } = this.#context;
    const state = await store.logReads.state();
    this.state = state;
    if (!state) return store.logWrites.begin(newLogSecrets()).then(() => "soon");
    if (state.labelledTo !== null) this.#labelForImport();
    const hasBacklog =
      state.queued > QUEUED_PER_EPOCH || (state.labelledTo === null && state.importedTo !== null);
    if (state.pending) {
      const isPublished = await this.#finish(state.pending);
      return isPublished && hasBacklog ? "now" : "soon";
    }
    this.isStalled = false;

    this.#checksQuorum &&= !witnesses.haveCosigned(state.published?.checkpoint);
    const corrects = (at: LogState): boolean =>
      performance.now() >= this.#mayCorrectAt && isMisdated(at, now());
    const isDue = (at: LogState): boolean =>
      this.#checksQuorum || isEpochDue(at, now()) || corrects(at);
    if (!isDue(state)) return "later";
    const isSealed = await store.logWrites.whileLocked(async (log, locked) => {
      if (locked.pending || !isDue(locked)) return false;
      await sealEpoch(this.#context, log, locked);
      this.#checksQuorum = false;
      if (corrects(locked)) this.#mayCorrectAt = performance.now() + CORRECTION_PAUSE_MS;
      return true;
    });
    return isSealed && (hasBacklog || witnesses.areAsked) ? "now" : "soon";
  }

  async #finish({ checkpoint }: StoredEpoch): Promise<boolean | undefined> {
    const { store, witnesses, makeDurable } = this.#context;
    await makeDurable(checkpoint);
    const cosigned = await witnesses.cosign(checkpoint, this.#signal);
    this.isStalled = !cosigned;
    if (!cosigned) return sleep(POLL_MS - GATHER_MS, false, { ref: false });
    return store.logWrites.whileLocked(async (log, { pending }) => {
      if (pending?.checkpoint !== checkpoint) return false;
      await publishPending(log, { ...pending, checkpoint: cosigned });
      return true;
    });
  }

  #labelForImport(): void {
    this.#labelling ??= labelForImport(this.#context, this.#signal)
      .then(() => this.wake(), this.#report)
      .finally(() => {
        this.#labelling = undefined;
      });
  }
}

const NAMES_PER_STEP = 2000;
const BACKOFF_MS = 5000;

/**
 * The first half of the import: labels the names from before the log, in the order of their names,
 * and holds no lock while it does. Epochs then take them in, in the order of their labels.
 */
async function labelForImport(
  { store, labeller, keysOf }: LogContext,
  signal: AbortSignal,
): Promise<void> {
  while (!signal.aborted) {
    const state = await store.logReads.state();
    if (!state || state.labelledTo === null) return;
    const names = await store.logReads.namesAfter(state.labelledTo, NAMES_PER_STEP);
    const labelled = await labeller.forImport(keysOf(state), names);
    const reached = names[NAMES_PER_STEP - 1] ?? null;
    if (await store.logWrites.addImports(state, reached, labelled)) continue;
    // Another server is labelling the same names.
    await sleep(BACKOFF_MS, undefined, { signal, ref: false });
  }
}
