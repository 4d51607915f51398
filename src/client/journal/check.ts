import { DensysError } from "../../protocol/base/errors.js";
import { EMPTY_CHAIN } from "../../protocol/log/map.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { noLog, TrustError } from "../claims/trust-error.js";
import type { Log } from "../log/log.js";
import type { Reader } from "../read/reader.js";
import type { Trust } from "../read/trust.js";
import { chainOf } from "../state/pin.js";
import { EMPTY_JOURNAL, type ForeignChange, type Journal, type Journals } from "./journal.js";
import { type CheckEvidence, judgeChain, type OwnKeys, type Verdict } from "./verdict.js";

export interface CheckResult {
  name: string;
  /** Oldest first. They are listed until they are acknowledged. */
  changes: ForeignChange[];
  /** How many records the log has for the name. */
  records: number;
  /** How many of them it gives to earlier holders of the name. Nothing can be checked of those. */
  earlierRecords: number;
  witnesses: number;
}

type Checked = Verdict & Pick<CheckEvidence, "log">;

/** Gathers the evidence on an owner's name, has it judged, and stores the journal. */
export class OwnerCheck {
  readonly #log: Log;
  readonly #reader: Reader;
  readonly #trust: Trust;
  readonly #journals: Journals;

  constructor(log: Log, reader: Reader, trust: Trust, journals: Journals) {
    this.#log = log;
    this.#reader = reader;
    this.#trust = trust;
    this.#journals = journals;
  }

  async check(name: FoldedName, keys: OwnKeys[]): Promise<CheckResult> {
    const { journal, error, log } = await this.#run(name, keys, "all");
    const { foreign: changes, checked } = journal;
    // Changes that were found matter more than one that may only be late.
    if (error && changes.length === 0) throw error;
    const { witnesses, chain } = log.proof;
    if (log.answer instanceof DensysError && chain.version === 0) throw log.answer;
    const earlierRecords = checked?.earlier ?? 0;
    return { name, changes, records: chain.version, earlierRecords, witnesses };
  }

  async waitUntilLogged(name: FoldedName, keys: OwnKeys[]): Promise<void> {
    const { error } = await this.#run(name, keys, "own writes");
    if (error) throw error;
  }

  acknowledge(name: FoldedName, upTo: number): Promise<void> {
    return this.#journals
      .of(name)
      .update(
        (journal) =>
          journal && { ...journal, foreign: journal.foreign.filter(({ number }) => number > upTo) },
      );
  }

  async #run(name: FoldedName, keys: OwnKeys[], about: "all" | "own writes"): Promise<Checked> {
    const slot = this.#journals.of(name);
    const [pin, before] = await Promise.all([this.#trust.pinOf(name), slot.get()]);
    const [ask, deadline] = [() => this.#reader.ask(name), this.#log.deadline()];
    for (let round = 0; ; round++) {
      const known = (await slot.get())?.checked;
      const log = await this.#log.compare(name, await ask(), ask, pin, deadline);
      if (log.status === "no log") throw noLog(name);
      if (log.status !== "logged" && (log.status === "refuted" || !log.proof)) throw log.error;
      const evidence = {
        name,
        log: log as Checked["log"],
        owed: before?.expected ?? [],
        pin,
        keys,
      };
      let verdict: Verdict | undefined;
      await slot.update(async (journal = EMPTY_JOURNAL) => {
        verdict = await this.#judge(name, evidence, journal, known);
        // Only `check` shows what it finds, and it may have more of the owner's keys to go by.
        const hasFound = verdict && verdict.journal.foreign.length > journal.foreign.length;
        const isEmpty = verdict?.journal === EMPTY_JOURNAL;
        return isEmpty || (hasFound && about !== "all") ? undefined : verdict?.journal;
      });
      if (!verdict) continue;
      const { error, journal } = verdict;
      const mayPass = error instanceof TrustError && error.problem === "not_logged";
      const isDecided = !mayPass || (about === "all" && journal.foreign.length > 0);
      if (isDecided || Date.now() >= deadline) return { ...verdict, log: evidence.log };
      await this.#log.pause(round);
    }
  }

  /** Undefined if another check has meanwhile come further than this proof, from `known`. */
  async #judge(
    name: FoldedName,
    evidence: Omit<CheckEvidence, "records">,
    journal: Journal,
    known: Journal["checked"],
  ): Promise<Verdict | undefined> {
    const { proof } = evidence.log;
    const checked = journal.checked?.log === proof.log ? journal.checked : undefined;
    if (checked && checked.head !== known?.head && checked.version > proof.chain.version)
      return undefined;
    const records = await this.#log.since(name, checked ? chainOf(checked) : EMPTY_CHAIN, proof);
    return judgeChain({ ...evidence, records }, journal);
  }
}
