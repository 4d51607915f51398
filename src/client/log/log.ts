// The server's transparency log, as a client sees it. Every proof that leaves this folder is verified
// under the pinned policy, in an epoch that extends all that this client has seen before.

import { toHex } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { HASH_BYTES, LogFault } from "../../protocol/log/fields.js";
import { type Chain, extendChain, sameChain } from "../../protocol/log/map.js";
import type { ProvenName } from "../../protocol/log/proof.js";
import { decodeRecord, type LogRecord, recordHash } from "../../protocol/log/record.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { malformed } from "../claims/claim.js";
import { MAX_CHANGES } from "../claims/history.js";
import { logChanged, logVanished, TrustError } from "../claims/trust-error.js";
import { type Connection, sleep } from "../net/connection.js";
import { chainOf, type LogMark, markOf, type Pin } from "../state/pin.js";
import type { LogStore } from "../state/stores.js";
import {
  agrees,
  type ClaimOrAbsence,
  type Comparison,
  compareWithLog,
  GRACE_MS,
  type LogEvidence,
  retryMs,
  whyNotCurrent,
} from "./compare.js";
import { PinnedLog } from "./pinned-log.js";
import { Prover, type VerifiedProof } from "./prover.js";

const TICK_MS = 20;
const MAX_TICKS_BETWEEN_LOOKS = 12;
const CHECK_ONCE_TIMEOUT_MS = 500;

export interface LogOptions {
  /** The text of a policy, in place of the one that is pinned at first contact. */
  logPolicy?: string;
  /** Accepts a first look, or a "no such name", that the log does not have yet. */
  allowUnlogged?: boolean;
  /** Refuses every answer that is not logged, also from a server that has no log. */
  requireLog?: boolean;
  /** Reads without asking the log, for a look that nothing is built on. */
  skipLog?: boolean;
  /** How long a read waits for its answer to be logged. The default is 5,000. */
  logWaitMs?: number;
  /** Called when a server has a log, and an answer that is not in it is passed on all the same. */
  onUnlogged?: (warning: string) => void;
}

export class Log {
  readonly pinned: PinnedLog;
  readonly #connection: Connection;
  readonly #prover: Prover;
  readonly #waitMs: number;
  #tick: Promise<void> | undefined;

  constructor(connection: Connection, store: LogStore, options: LogOptions) {
    this.pinned = new PinnedLog(connection, store, options.logPolicy);
    this.#connection = connection;
    this.#prover = new Prover(connection, this.pinned);
    this.#waitMs = options.logWaitMs ?? 5000;
  }

  /** When a read that starts now stops waiting for the log. */
  deadline(): number {
    return Date.now() + this.#waitMs;
  }

  /** Fetches proofs, and answers with `askAgain`, until `compareWithLog` needs no more. */
  async compare(
    name: FoldedName,
    answer: ClaimOrAbsence,
    askAgain: () => Promise<ClaimOrAbsence>,
    pin: Pin | undefined,
    deadline = this.deadline(),
  ): Promise<Comparison> {
    const evidence: LogEvidence = { name, answer, earlierProofs: [], recentRecords: [], deadline };
    for (let round = 0; ; round++) {
      await this.#addProof(name, evidence, pin);
      const result = compareWithLog(evidence, pin, Date.now());
      if (result.status !== "retry") return result;
      if (result.asksAgain) {
        evidence.earlierProofs.push(evidence.proof as VerifiedProof);
        evidence.answer = await askAgain();
      }
      const askedMs = retryMs(evidence.refusal);
      if (result.waits) await (askedMs ? sleep(askedMs) : this.pause(round));
    }
  }

  /** For an owner, who does not wait: a comparison only if the answer is logged already. */
  async checkOnce(
    name: FoldedName,
    answer: ClaimOrAbsence,
    pin: Pin | undefined,
  ): Promise<Comparison | undefined> {
    const proof = await this.proveOnce(name, pin);
    const evidence = { name, answer, proof, earlierProofs: [], recentRecords: [], deadline: 0 };
    const result = compareWithLog(evidence, pin, Date.now());
    return result.status === "logged" ? result : undefined;
  }

  /** A proof, if one can be had at once. It never fails. */
  proveOnce(name: FoldedName, pin?: Pin): Promise<VerifiedProof | undefined> {
    return this.#prove(name, pin?.log, CHECK_ONCE_TIMEOUT_MS).catch(() => undefined);
  }

  /** The records after `start`. Throws if the log has rewritten what came before. */
  async since(name: FoldedName, start: Chain, proof: VerifiedProof): Promise<(LogRecord | null)[]> {
    const records = await recordsSince(this.#connection, name, start, proof).catch((error) => {
      throw about(name, error);
    });
    if (records) return records;
    const pin = (await this.pinned.get()) ?? { policy: null };
    const shown = withHex({ name, remembered: start, proof: proof.proof });
    const fault = `has another past for ${quote(name)} than it showed before`;
    throw about(name, await this.pinned.saveEvidence("log_forked", fault, pin, shown));
  }

  async #prove(
    name: FoldedName,
    mark: LogMark | undefined,
    timeoutMs: number,
  ): Promise<VerifiedProof | undefined> {
    const { pin, proof } = await this.#prover.look(name, timeoutMs).catch((error) => {
      throw about(name, error);
    });
    if (mark && mark.log === proof?.log) await this.since(name, chainOf(mark), proof);
    else if (mark && !pin.isChosen) {
      throw pin.policy ? logChanged(name, pin.policy) : logVanished(name);
    }
    return proof;
  }

  async #addProof(name: FoldedName, evidence: LogEvidence, pin: Pin | undefined): Promise<void> {
    const mark = evidence.proof ? markOf(evidence.proof) : pin?.log;
    const timeoutMs = Math.max(evidence.deadline - Date.now(), GRACE_MS);
    const proof = await this.#prove(name, mark, timeoutMs).catch(asRefusal);
    evidence.refusal = proof instanceof DensysError ? proof : undefined;
    if (proof instanceof DensysError) return;
    evidence.proof = proof;
    // A busy name may have changed again. Its answer must then equal a record in between.
    const earlier = evidence.earlierProofs.at(-1);
    const isComparable = proof && earlier?.log === proof.log && !whyNotCurrent(earlier, Date.now());
    evidence.recentRecords =
      isComparable && !agrees(evidence.answer, proof.latest?.record)
        ? [earlier.latest?.record, ...(await this.since(name, earlier.chain, proof))]
        : [];
  }

  /** Reads that wait together wake together, and so share their next request. */
  async pause(round: number): Promise<void> {
    for (let ticks = Math.min(1.4 ** round, MAX_TICKS_BETWEEN_LOOKS); ticks >= 1; ticks--) {
      this.#tick ??= sleep(TICK_MS).then(() => {
        this.#tick = undefined;
      });
      await this.#tick;
    }
  }
}

/** What may pass, as during an upgrade or a failover, is waited for. Any other fault is thrown. */
function asRefusal(error: unknown): DensysError {
  const mayPass =
    !(error instanceof TrustError) || ["log_vanished", "log_rollback"].includes(error.problem);
  if (error instanceof DensysError && mayPass) return error;
  throw error;
}

/** A fault of the log, as the error of a read of one name. */
function about(name: string, error: unknown): unknown {
  if (error instanceof LogFault) return malformed(name, `has a false log proof (${error.message})`);
  if (!(error instanceof TrustError) || error.subject) return error;
  const { problem, message, evidence, offeredPolicy: policy } = error;
  return new TrustError(name, problem, message, undefined, { evidence, policy });
}

function withHex(value: unknown): unknown {
  if (value instanceof Uint8Array) return toHex(value);
  if (Array.isArray(value)) return value.map(withHex);
  if (!value || typeof value !== "object") return value;
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, withHex(field)]));
}

/**
 * The records that lead from `start` to a proven chain, with null for one that has been erased.
 * Undefined if the chain does not extend `start`.
 */
async function recordsSince(
  connection: Connection,
  name: FoldedName,
  start: Chain,
  { chain: end, latest }: ProvenName,
): Promise<(LogRecord | null)[] | undefined> {
  if (!latest || start.version >= end.version) return sameChain(start, end) ? [] : undefined;
  if (end.version - start.version > MAX_CHANGES) throw new LogFault("the chain is too long");
  const records: (LogRecord | null)[] = [];
  let chain = start;
  while (chain.version < latest.previous.version) {
    const request = { name, afterVersion: BigInt(chain.version) };
    const { links } = await connection.call((_, options) =>
      connection.log.getChain(request, options),
    );
    if (links.length === 0) throw new LogFault("the chain is cut off");
    for (const { content } of links.slice(0, latest.previous.version - chain.version)) {
      const isWhole = content.case === "record";
      const hash = isWhole ? recordHash(content.value) : content.value;
      if (hash?.length !== HASH_BYTES) throw new LogFault("the chain has a malformed link");
      chain = extendChain(chain, hash);
      records.push(isWhole ? decodeRecord(content.value) : null);
    }
  }
  return sameChain(chain, latest.previous) ? [...records, latest.record] : undefined;
}
