// crypto/ verifies signatures and OpenPGP files for the server, with libsodium and on worker
// threads. Its verdicts are those of the portable code in protocol/, and no OpenPGP file is
// verified on the event loop.

import { availableParallelism } from "node:os";
import { Batcher } from "../../protocol/base/batcher.js";
import type { PublicKey } from "../../protocol/base/eddsa.js";
import { DensysError, overloaded } from "../../protocol/base/errors.js";
import { SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import type { KeyIndex } from "../../protocol/pki/key-index.js";
import type { FoundRevocations, RevocationUpload } from "../../protocol/pki/revocation-upload.js";
import type { PkiSummary } from "../../protocol/pki/self-signatures.js";
import type { AcceptedPki, PkiUpload } from "../../protocol/pki/upload.js";
import { BLAKE2B_CHECK, COSTLY_CHECK, MAX_QUEUED_CHECKS } from "../limits/capacity.js";
import type { Gate } from "../limits/gate.js";
import type { Outcome, Tasks } from "./pki-worker.js";
import verifyAll, { packCheck } from "./signature-worker.js";
import { createPool } from "./thread-pool.js";

type Result<Task extends keyof Tasks> = Awaited<ReturnType<Tasks[Task]>>;

/**
 * Fewer signatures than this take less time than handing them over. On two cores that never pays,
 * and a thread serves only to keep a long batch from holding up lookups.
 */
const MIN_BATCH_FOR_THREAD = availableParallelism() > 2 ? 8 : 64;

/** What is costly is charged to the address that asks for it. */
export class Verifier {
  readonly #gate: Gate;
  readonly #pool = createPool("crypto/pki-worker.js");
  /** Threads of their own, so that no OpenPGP file holds up a signature. */
  readonly #signaturePool = createPool("crypto/signature-worker.js");
  readonly #signatures = new Batcher<Uint8Array, boolean>(async (checks) =>
    checks.length < MIN_BATCH_FOR_THREAD ? verifyAll(checks) : this.#signaturePool.run(checks),
  );

  constructor(gate: Gate) {
    this.#gate = gate;
  }

  verify(
    source: string,
    key: PublicKey,
    message: Uint8Array,
    signature: Uint8Array,
  ): Promise<boolean> {
    if (signature.length !== SIGNATURE_BYTES) return Promise.resolve(false);
    const check = (): Promise<boolean> => this.#signatures.add(packCheck(key, message, signature));
    if (key.scheme === "ed25519") return check();
    return this.#gate.allow("checks", source, BLAKE2B_CHECK, check);
  }

  checkPkiUpload(source: string, upload: PkiUpload): Promise<AcceptedPki> {
    return this.#offload(source, "checkPkiUpload", upload);
  }

  summarizePki(source: string, file: Uint8Array): Promise<PkiSummary> {
    return this.#offload(source, "summarizePki", file);
  }

  findRevocations(source: string, upload: RevocationUpload): Promise<FoundRevocations | undefined> {
    return this.#offload(source, "findRevocations", upload);
  }

  /** Charged to nobody: the file was paid for when it was stored. */
  indexPki(file: Uint8Array): Promise<KeyIndex> {
    return this.#run("indexPki", file);
  }

  async close(): Promise<void> {
    await Promise.all([this.#pool.destroy(), this.#signaturePool.destroy()]);
  }

  #offload<Task extends keyof Tasks>(
    source: string,
    task: Task,
    input: Parameters<Tasks[Task]>[0],
  ): Promise<Result<Task>> {
    return this.#gate.allow<Result<Task>>("checks", source, COSTLY_CHECK, () =>
      this.#run(task, input),
    );
  }

  async #run<Task extends keyof Tasks>(
    task: Task,
    input: Parameters<Tasks[Task]>[0],
  ): Promise<Result<Task>> {
    if (this.#pool.queueSize >= MAX_QUEUED_CHECKS) throw overloaded();
    const outcome: Outcome<Result<Task>> = await this.#pool.run({ task, input });
    if ("value" in outcome) return outcome.value;
    throw new DensysError(outcome.reason, outcome.message);
  }
}
