import type { BatchProveResponse } from "../../../gen/densys/v1/log_pb.js";
import { toHex } from "../../protocol/base/bytes.js";
import { MAX_BATCH } from "../../protocol/base/limits.js";
import { FieldReader, LogFault } from "../../protocol/log/fields.js";
import { type NoteSignature, signatureBy } from "../../protocol/log/note.js";
import { hasQuorum, type Policy, parsePolicy, preparePolicy } from "../../protocol/log/policy.js";
import {
  type Epoch,
  type EpochProof,
  fromWireProof,
  type NameProof,
  openEpoch,
  openName,
  type ProvenName,
} from "../../protocol/log/proof.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { isUnimplemented, logVanished } from "../claims/trust-error.js";
import { type Connection, errorOf } from "../net/connection.js";
import { type LogPin, type PinnedLog, sizeOf } from "./pinned-log.js";

const MAX_REMEMBERED_NAMES = 1000;

/** What the log says of a name, in an epoch that extends all that was seen before. */
export interface VerifiedProof extends ProvenName {
  /** The log's key, in hex. */
  log: string;
  witnesses: number;
  hasQuorum: boolean;
  time: Date;
  /** In ms: the epoch's time, or that of its quorum's oldest cosignature if that is earlier. */
  signedAt: number;
  proof: EpochProof & { name: NameProof };
}

/** There is no proof if the server has never shown a log. */
export interface Look {
  pin: LogPin;
  proof?: VerifiedProof;
}

interface Batch {
  names: Set<FoldedName>;
  timeoutMs: number;
  answer: Promise<(name: FoldedName) => Look>;
}

interface OpenedEpoch {
  id: string;
  epoch: Epoch;
  signedAt: number;
  names: Map<string, ProvenName>;
}

/** Fetches and verifies proofs. Names that are asked for together go in one request. */
export class Prover {
  readonly #connection: Connection;
  readonly #pinned: PinnedLog;
  #gathering: Batch | undefined;
  /** Signatures are slow to verify, and a quiet log shows the same ones again and again. */
  #opened: OpenedEpoch | undefined;

  constructor(connection: Connection, pinned: PinnedLog) {
    this.#connection = connection;
    this.#pinned = pinned;
  }

  async look(name: FoldedName, timeoutMs: number): Promise<Look> {
    if (!this.#gathering || this.#gathering.names.size === MAX_BATCH) {
      const answer = Promise.resolve().then(() => this.#send(created));
      const created: Batch = { names: new Set(), timeoutMs, answer };
      this.#gathering = created;
    }
    const batch = this.#gathering;
    batch.names.add(name);
    batch.timeoutMs = Math.max(batch.timeoutMs, timeoutMs);
    return (await batch.answer)(name);
  }

  async #send(batch: Batch): Promise<(name: FoldedName) => Look> {
    if (this.#gathering === batch) this.#gathering = undefined;
    const { timeoutMs } = batch;
    const pin = await this.#pinned.getOrPin(timeoutMs);
    if (!pin.policy) return () => ({ pin });
    const names = [...batch.names];
    const { epoch: wire, results }: BatchProveResponse = await this.#connection.log
      .batchProve({ names, knownSize: BigInt(sizeOf(pin)) }, { timeoutMs })
      .catch((cause) => {
        const error = this.#connection.translate(cause);
        throw isUnimplemented(error) ? logVanished("") : error;
      });
    if (!wire) throw new LogFault("the proof has no epoch");
    const opened = await this.#open(pin, wire);
    const { epoch, signedAt } = opened;
    await this.#pinned.advance(pin, epoch, wire);
    const { hasQuorum, time } = epoch;
    const [log, witnesses] = [toHex(epoch.log.key), epoch.cosigners.length];
    return (name) => {
      const outcome = results[names.indexOf(name)]?.outcome;
      if (outcome?.case === "refusal") throw errorOf(outcome.value);
      if (!outcome?.case) throw new LogFault("the proof is missing");
      const proof = { ...wire, name: fromWireProof(outcome.value) };
      const proven = opened.names.get(name) ?? openName(epoch, name, proof.name);
      if (opened.names.size < MAX_REMEMBERED_NAMES) opened.names.set(name, proven);
      return { pin, proof: { ...proven, log, witnesses, hasQuorum, time, signedAt, proof } };
    };
  }

  async #open(pin: LogPin, proof: EpochProof): Promise<OpenedEpoch> {
    const hashes = [proof.entry, ...proof.inclusion].map(toHex);
    const id = JSON.stringify([pin.policy, proof.checkpoint, hashes]);
    if (this.#opened?.id === id) return this.#opened;
    const policy = parsePolicy(pin.policy as string);
    await preparePolicy(policy);
    let epoch: Epoch;
    try {
      epoch = openEpoch(policy, proof);
    } catch (error) {
      await this.#pinned.checkIsUnchanged(pin);
      throw error;
    }
    if (!epoch.hasQuorum) await this.#pinned.checkIsUnchanged(pin);
    this.#opened = { id, epoch, signedAt: signedAt(policy, epoch), names: new Map() };
    return this.#opened;
  }
}

/** The witnesses' clocks count too, since the server chooses the epoch's time. */
function signedAt(policy: Policy, { time, cosigners, checkpoint }: Epoch): number {
  const cosignedAt = cosigners.map(({ key }) => {
    const { signature } = signatureBy(key, checkpoint.note) as NoteSignature;
    return 1000 * new FieldReader(signature, "a cosignature").number(8);
  });
  const hasQuorumSince = (since: number): boolean =>
    since <= time.getTime() &&
    hasQuorum(
      policy,
      cosigners.filter((_, index) => (cosignedAt[index] as number) >= since),
    );
  return Math.max(0, ...[time.getTime(), ...cosignedAt].filter(hasQuorumSince));
}
