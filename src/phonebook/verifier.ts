import { availableParallelism } from "node:os";
import { Piscina } from "piscina";
import sodium from "sodium-native";
import { packagePath } from "../package-root.js";
import type { PublicKey } from "../protocol/eddsa.js";
import { DensysError, unavailable } from "../protocol/errors.js";
import { SIGNATURE_BYTES } from "../protocol/limits.js";
import type { PkiSummary } from "../protocol/pki/summary.js";
import type { AcceptedPki, PkiUpload } from "../protocol/pki/upload.js";
import { COSTLY_CHECK, MAX_QUEUED_CHECKS } from "./capacity.js";
import type { Gate } from "./gate.js";
import type { Outcome, Tasks } from "./verifier-worker.js";

type Result<Task extends keyof Tasks> = Awaited<ReturnType<Tasks[Task]>>;

/** The server's cryptography, charged to the address that asks for it. */
export class Verifier {
  readonly #gate: Gate;
  readonly #pool = new Piscina({
    filename: packagePath("dist/src/phonebook/verifier-worker.js"),
    minThreads: 0,
    maxThreads: Math.min(Math.max(availableParallelism() - 1, 1), 4),
    idleTimeout: 60_000,
  });

  constructor(gate: Gate) {
    this.#gate = gate;
  }

  verify(
    source: string,
    key: PublicKey,
    message: Uint8Array,
    signature: Uint8Array,
  ): Promise<boolean> {
    if (key.scheme !== "ed25519")
      return this.#offload(source, "verify", { key, message, signature });
    // libsodium takes less time than handing the work to a thread would.
    return this.#gate.allow(
      "checks",
      source,
      1,
      async () =>
        signature.length === SIGNATURE_BYTES &&
        sodium.crypto_sign_verify_detached(
          signature as Buffer,
          message as Buffer,
          key.key as Buffer,
        ),
    );
  }

  checkPkiUpload(source: string, upload: PkiUpload): Promise<AcceptedPki> {
    return this.#offload(source, "checkPkiUpload", upload);
  }

  summarizePki(source: string, file: Uint8Array): Promise<PkiSummary> {
    return this.#offload(source, "summarizePki", file);
  }

  close(): Promise<void> {
    return this.#pool.destroy();
  }

  #offload<Task extends keyof Tasks>(
    source: string,
    task: Task,
    input: Parameters<Tasks[Task]>[0],
  ): Promise<Result<Task>> {
    return this.#gate.allow<Result<Task>>(
      "checks",
      source,
      COSTLY_CHECK,
      async (): Promise<Result<Task>> => {
        if (this.#pool.queueSize >= MAX_QUEUED_CHECKS)
          throw unavailable("the server is overloaded");
        const outcome: Outcome<Result<Task>> = await this.#pool.run({ task, input });
        if ("value" in outcome) return outcome.value;
        throw new DensysError(outcome.reason, outcome.message);
      },
    );
  }
}
