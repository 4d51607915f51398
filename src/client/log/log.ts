// The server's transparency log, as a client sees it. Every proof that leaves this folder is verified
// under the pinned policy, in an epoch that extends all that this client has seen before.

import { toHex } from "../../protocol/base/bytes.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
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
import { agrees, type ClaimOrAbsence, contradiction, hasPassed } from "./compare.js";
import { PinnedLog } from "./pinned-log.js";
import { Prover, type VerifiedProof } from "./prover.js";

const TICK_MS = 20;
const MAX_TICKS_BETWEEN_LOOKS = 12;
const MIN_TIMEOUT_MS = 2000;
const CHECK_ONCE_TIMEOUT_MS = 500;
/** The first mismatch may be a race with a write, so we ask again. The second is an error. */
const MAX_MISMATCHES = 2;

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
  /** Called when a server has a log, and an answer is returned that is not in it. */
  onUnlogged?: (warning: string) => void;
}

export interface Verdict {
  /** The answer that the verdict is on, which may have been asked for again. */
  said: ClaimOrAbsence;
  proof?: VerifiedProof;
  /** The record that the answer equals, if it is logged. */
  logged?: { record: LogRecord | undefined };
  /** Why it is not logged, although the server has a log. */
  obstacle?: DensysError;
}

/** Compares answers with the server's log. */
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

  /**
   * Waits until an answer is logged, and throws if it contradicts the log. The name may change
   * between the answer and the proof, so an answer that the log has passed is asked for `again`.
   */
  async waitUntilLogged(
    name: FoldedName,
    first: ClaimOrAbsence,
    again: () => Promise<ClaimOrAbsence>,
    pin: Pin | undefined,
  ): Promise<Verdict> {
    const deadline = Date.now() + this.#waitMs;
    let [said, mark, mismatches] = [first, pin?.log, 0];
    let proof: VerifiedProof | undefined;
    /** What the log had before `said` was asked for. */
    let floor: VerifiedProof | undefined;
    for (let round = 0; ; round++) {
      const left = deadline - Date.now();
      const seen = await this.#look(name, mark, Math.max(left, MIN_TIMEOUT_MS)).catch(asObstacle);
      if (!seen) return { said };
      const refusal = seen instanceof DensysError ? seen : undefined;
      if (!(seen instanceof DensysError)) {
        [proof, mark] = [seen, markOf(seen)];
        const logged = await this.#find(name, said, floor, seen);
        if (logged && !seen.flaw) return { said, proof, logged };
        const ownPin = pin?.log?.log === seen.log ? pin : undefined;
        const claim = said instanceof DensysError ? undefined : said;
        if (!logged && claim && hasPassed(seen.latest?.record, claim, ownPin)) {
          const wasPassed = floor && hasPassed(floor.latest?.record, claim, ownPin);
          if (wasPassed && ++mismatches === MAX_MISMATCHES)
            throw contradiction(claim, seen.latest?.record);
          if (left > -MIN_TIMEOUT_MS) {
            [floor, said] = [seen, await again()];
            continue;
          }
        } else if (!logged && left > 0 && (!claim || hasEnded(seen, floor))) {
          // A name can come just after "no such name", or go before the log was seen to have it.
          [floor, said] = [seen, await again()];
        }
      }
      const askedMs = hasReason(refusal, "rate_limited") ? retryMs(refusal) : 0;
      if (left <= askedMs) return { said, proof, obstacle: obstacleOf(name, proof, refusal) };
      await (askedMs ? sleep(askedMs) : this.#pause(round));
    }
  }

  /** A verdict if the answer is logged already. It neither waits nor objects. */
  async checkOnce(
    name: FoldedName,
    said: ClaimOrAbsence,
    pin: Pin | undefined,
  ): Promise<Verdict | undefined> {
    const proof = await this.#look(name, pin?.log, CHECK_ONCE_TIMEOUT_MS).catch(() => undefined);
    const record = proof?.latest?.record;
    const isLogged = proof && !proof.flaw && agrees(said, record);
    return isLogged ? { said, proof, logged: { record } } : undefined;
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

  async #look(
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

  /** A busy name may have changed again. Its answer must then equal a record from `floor` on. */
  async #find(
    name: FoldedName,
    said: ClaimOrAbsence,
    floor: VerifiedProof | undefined,
    seen: VerifiedProof,
  ): Promise<Verdict["logged"]> {
    if (agrees(said, seen.latest?.record)) return { record: seen.latest?.record };
    if (!floor || floor.flaw || floor.log !== seen.log) return undefined;
    const records = [floor.latest?.record, ...(await this.since(name, floor.chain, seen))];
    const record = records.findLast((record) => record && agrees(said, record));
    return record ? { record } : undefined;
  }

  /** Reads that wait together wake together, and so share their next request. */
  async #pause(round: number): Promise<void> {
    for (let ticks = Math.min(1.4 ** round, MAX_TICKS_BETWEEN_LOOKS); ticks >= 1; ticks--) {
      this.#tick ??= sleep(TICK_MS).then(() => {
        this.#tick = undefined;
      });
      await this.#tick;
    }
  }
}

function notLogged(name: string, why: string): TrustError {
  const message = `the answer for ${quote(name)} is not logged: ${why}; try again later`;
  return new TrustError(name, "not_logged", message);
}

/** What may pass, as during an upgrade or a failover, is waited for. Any other fault is thrown. */
function asObstacle(error: unknown): DensysError {
  const mayPass =
    !(error instanceof TrustError) || ["log_vanished", "log_rollback"].includes(error.problem);
  if (error instanceof DensysError && mayPass) return error;
  throw error;
}

function obstacleOf(name: string, proof?: VerifiedProof, refusal?: DensysError): DensysError {
  if (refusal instanceof TrustError && (!proof || refusal.evidence)) throw refusal;
  if (proof || !refusal) {
    return notLogged(name, proof?.flaw ?? "the server's log says otherwise, or is behind");
  }
  // Whatever reason the server gives, it must not read as "no such name".
  return new DensysError(
    hasReason(refusal, "rate_limited", "unreachable") ? refusal.reason : "unavailable",
    `the answer for ${quote(name)} cannot be checked against the log: ${refusal.message}`,
    { retryAfterSeconds: refusal.retryAfterSeconds, cause: refusal },
  );
}

/** Whether the name is news to us as having gone, or as having come again. */
function hasEnded({ latest, chain }: VerifiedProof, floor: VerifiedProof | undefined): boolean {
  const isNews = chain.version !== floor?.chain.version;
  return isNews && !!latest && (!latest.record.state || latest.record.kind === "provisioned");
}

function retryMs({ retryAfterSeconds = 1 }: DensysError): number {
  return retryAfterSeconds * 1000;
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
