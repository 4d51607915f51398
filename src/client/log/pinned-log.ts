import { equalBytes, fromHex, toHex } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { type Checkpoint, openCheckpoint, parseCheckpoint } from "../../protocol/log/checkpoint.js";
import { decodeEntry, type EpochEntry } from "../../protocol/log/entry.js";
import { LogFault } from "../../protocol/log/fields.js";
import { formatVerifierKey, sameVerifierKey, type VerifierKey } from "../../protocol/log/note.js";
import { formatPolicy, parsePolicy } from "../../protocol/log/policy.js";
import type { Epoch, EpochProof } from "../../protocol/log/proof.js";
import { isConsistent } from "../../protocol/log/tree.js";
import {
  isUnimplemented,
  logChanged,
  noLog,
  TrustError,
  type TrustProblem,
} from "../claims/trust-error.js";
import { type Connection, isTransient } from "../net/connection.js";
import { type LogStore, Slot } from "../state/stores.js";

/** What a client remembers of a server's log. */
export interface LogPin {
  /** Null once the user has accepted that the server has no log. */
  policy: string | null;
  /** The user gave or accepted the policy, so what pins say of another log no longer counts. */
  isChosen?: true;
  /** The latest epoch that had its quorum, with bytes in hex. Its entry holds the VRF key. */
  latest?: StoredEpoch;
}

interface StoredEpoch {
  checkpoint: string;
  entry: string;
  inclusion: string[];
}

/** The policy and the latest checkpoint, which every later one has to extend. */
export class PinnedLog {
  readonly #connection: Connection;
  readonly #store: LogStore;
  readonly #slot: Slot<LogPin>;
  readonly #given: string | undefined;

  constructor(connection: Connection, store: LogStore, given: string | undefined) {
    this.#connection = connection;
    this.#store = store;
    this.#slot = new Slot(store, "log");
    this.#given = given === undefined ? given : canonical(given);
  }

  async get(): Promise<LogPin | undefined> {
    return this.#inForce(await this.#slot.get());
  }

  /** Pins the server's policy at first contact. */
  async getOrPin(timeoutMs: number): Promise<LogPin> {
    let pin = await this.get();
    if (pin?.policy) return pin;
    const policy = await this.#offered(timeoutMs);
    if (!policy) return { ...pin, policy: null };
    pin = { ...pin, policy };
    await this.#saveIfPossible((stored) => {
      if (stored?.policy) pin = stored;
      return pin;
    });
    return pin;
  }

  /** The user's choice: a policy, null for no log, or else what the server offers. */
  async accept(chosen?: string | null): Promise<string | null> {
    const offered = (): Promise<string | undefined> =>
      this.#connection.call(() => this.#offered(this.#connection.timeoutMs));
    const text = chosen === undefined ? await offered() : chosen;
    if (text === undefined) throw noLog("");
    const policy = text === null ? text : canonical(text);
    await this.#slot.update((stored) => underPolicy(policy, stored));
    return policy;
  }

  /** For when the pinned policy is not met. Throws if the reason is that the server has another. */
  async checkIsUnchanged({ policy }: LogPin): Promise<void> {
    const offered = await this.#offered(this.#connection.timeoutMs).catch(() => undefined);
    if (offered && policy && keysOf(offered) !== keysOf(policy)) throw logChanged("", offered);
  }

  /** Remembers an epoch. Throws unless it extends `asked`, the pin whose size the request gave. */
  async advance(
    asked: LogPin,
    epoch: Epoch,
    proof: EpochProof & { consistency: Uint8Array[] },
  ): Promise<void> {
    const latest = {
      checkpoint: proof.checkpoint,
      entry: toHex(proof.entry),
      inclusion: proof.inclusion.map(toHex),
    };
    if (asked.latest) {
      checkIsSameLog(asked, epoch.log);
      if (epoch.checkpoint.size < sizeOf(asked)) {
        const fault = `went back from ${sizeOf(asked)} entries to ${epoch.checkpoint.size}`;
        throw await this.saveEvidence("log_rollback", fault, asked, latest);
      }
      await this.#checkConsistent(asked, latest, proof.consistency);
    }
    if (!epoch.hasQuorum) return;
    await this.#saveIfPossible(async (stored) => {
      const pin = this.#inForce(stored) ?? asked;
      if (pin.policy !== asked.policy) return stored;
      // Another read has stored a checkpoint meanwhile, which this one must agree with too.
      if (pin.latest && pin.latest.checkpoint !== asked.latest?.checkpoint) {
        checkIsSameLog(pin, epoch.log);
        await this.#checkConsistent(pin, latest);
      }
      return epoch.checkpoint.size > sizeOf(pin) ? { ...pin, latest } : pin;
    });
  }

  /** Saves what the log's key has signed, for others to check, and gives the error. */
  async saveEvidence(
    problem: TrustProblem,
    fault: string,
    pin: LogPin,
    shown: unknown,
    consistency?: Uint8Array[],
  ): Promise<Error> {
    const evidence = {
      problem,
      policy: pin.policy,
      before: pin.latest,
      shown,
      ...(consistency && { consistency: consistency.map(toHex) }),
    };
    const key = `evidence-${problem}-${sizeOf(pin)}`;
    let where = "";
    try {
      await new Slot(this.#store, key).update((first) => first ?? evidence);
      where = `; the signed evidence is saved in ${this.#store.placeOf?.(key) ?? "the log store"}`;
    } catch {
      // The error must be raised even if nothing can be saved. It carries the evidence too.
    }
    const message = `the server's log ${fault}${where}; do not rely on this server until its operator has explained that`;
    return new TrustError("", problem, message, undefined, { evidence });
  }

  async #checkConsistent(pin: LogPin, shown: StoredEpoch, given?: Uint8Array[]): Promise<void> {
    const epochs = [pin.latest as StoredEpoch, shown];
    const [older, newer] = epochs
      .map(({ checkpoint }) => parseCheckpoint(checkpoint))
      .sort((a, b) => a.size - b.size) as [Checkpoint, Checkpoint];
    const proof = older.size === newer.size ? [] : (given ?? (await this.#between(older, newer)));
    if (!isConsistent(older, newer, proof)) {
      throw await this.saveEvidence(
        "log_forked",
        "is not the one that it showed before",
        pin,
        shown,
        proof,
      );
    }
    const [a, b] = epochs.map(({ entry }) => (decodeEntry(fromHex(entry)) as EpochEntry).vrfKey);
    if (!equalBytes(a as Uint8Array, b as Uint8Array)) {
      const fault = "has a second VRF key, which gives each name a second place";
      throw await this.saveEvidence("vrf_key_swapped", fault, pin, shown);
    }
  }

  async #between(older: Checkpoint, newer: Checkpoint): Promise<Uint8Array[]> {
    const request = { oldSize: BigInt(older.size), newSize: BigInt(newer.size) };
    const { log } = this.#connection;
    return (await this.#connection.call((_, options) => log.proveConsistency(request, options)))
      .consistency;
  }

  async #offered(timeoutMs: number): Promise<string | undefined> {
    const answer = await this.#connection.log.getPolicy({}, { timeoutMs }).catch((cause) => {
      const error = this.#connection.translate(cause);
      if (isTransient(error) && !isUnimplemented(error)) throw error;
    });
    return answer?.policy ? canonical(answer.policy) : undefined;
  }

  #inForce(stored: LogPin | undefined): LogPin | undefined {
    return this.#given ? underPolicy(this.#given, stored) : stored;
  }

  /** A read-only store must not stop a read. */
  #saveIfPossible(next: Parameters<Slot<LogPin>["update"]>[0]): Promise<void> {
    return this.#slot.update(next).catch((error) => {
      if (error instanceof DensysError) throw error;
    });
  }
}

export function sizeOf({ latest }: LogPin): number {
  return latest ? parseCheckpoint(latest.checkpoint).size : 0;
}

/** The pin for a policy that the user chose. If the log's key is the same, its checkpoint stays. */
function underPolicy(policy: string | null, stored: LogPin | undefined): LogPin {
  const latest = stored?.latest;
  const isSameLog = policy && latest && signerOf(policy, latest.checkpoint);
  return { policy, isChosen: true, ...(isSameLog && { latest }) };
}

/** A policy may name several logs. A client believes one, which is the one that it audits. */
function checkIsSameLog({ policy, latest }: LogPin, shown: VerifierKey): void {
  if (!policy || !latest) return;
  const believed = signerOf(policy, latest.checkpoint);
  if (believed && sameVerifierKey(believed, shown)) return;
  const message = `the server shows another log than before, ${quote(formatVerifierKey(shown))}; if its operator confirms that, run densys trust-log with a policy that names only this log`;
  throw new TrustError("", "log_changed", message);
}

/** Every read asks about the pinned checkpoint, and signatures are slow to verify. */
let lastSigner: { policy: string; checkpoint: string; log?: VerifierKey } | undefined;

/** A key's name and id would not do, since anyone can add a line that claims them. */
function signerOf(policy: string, checkpoint: string): VerifierKey | undefined {
  if (lastSigner?.policy === policy && lastSigner.checkpoint === checkpoint) return lastSigner.log;
  const logs = parsePolicy(policy).logs.map(({ key }) => key);
  const hasSigned = (key: VerifierKey): boolean => {
    try {
      return !!openCheckpoint(checkpoint, [key]);
    } catch {
      return false;
    }
  };
  lastSigner = { policy, checkpoint, log: logs.find(hasSigned) };
  return lastSigner.log;
}

function canonical(text: string): string {
  const policy = parsePolicy(text.replace(/^\uFEFF/, "").replace(/\r\n?/g, "\n"));
  if (policy.logs.length > 0) return formatPolicy(policy);
  throw new LogFault('the policy names no log; add the "log" line of the server\'s /log/policy');
}

/** A policy without its URLs, which mean nothing to a client. */
function keysOf(text: string): string {
  return JSON.stringify(parsePolicy(text), (field, value) => (field === "url" ? undefined : value));
}
