// Asks one witness to cosign a checkpoint (c2sp.org/tlog-witness).

import { base64 } from "@scure/base";
import { messageOf } from "../../protocol/base/errors.js";
import { parseCheckpoint } from "../../protocol/log/checkpoint.js";
import {
  MAX_NOTE_LENGTH,
  type NoteSignature,
  parseSignatures,
  signatureBy,
} from "../../protocol/log/note.js";
import type { Witness } from "../../protocol/log/policy.js";

const TIMEOUT_MS = 15_000;
/** Another server may move the witness on between two of our requests. */
const MAX_REQUESTS = 3;

const RESTORED =
  "as happens when the database is restored from an older backup or loses its last commits; recover those, or run densys admin new-log (see docs/incidents.md)";
const FORKED = `it has cosigned a checkpoint that this log does not continue, ${RESTORED}`;
const GIVE_KEY =
  "give it the log line of /log/policy, whose key densys witness takes as --log URL#KEY";
const FAULTS: Record<number, string> = {
  403: `it does not trust this log's key; ${GIVE_KEY}`,
  404: `it does not know this log, or its URL is wrong; ${GIVE_KEY}`,
  409: FORKED,
  422: `it found the log inconsistent, so its own output may say more, or ${FORKED}`,
};

export interface LogSource {
  proveConsistency(oldSize: number, size: number): Promise<Uint8Array[]>;
  /** With the pending epoch. */
  size(): Promise<number>;
}

/** Another server has shown the witness a later epoch, which is nobody's fault. */
export class WitnessAhead extends Error {}

export class WitnessClient {
  readonly witness: Witness;
  readonly #url: string;
  readonly #log: LogSource;
  /** What the witness had cosigned when we last heard. It corrects a wrong guess. */
  #known = { origin: "", size: 0 };

  constructor(witness: Witness, url: string, log: LogSource) {
    this.witness = witness;
    this.#url = `${url.replace(/\/+$/, "")}/add-checkpoint`;
    this.#log = log;
  }

  async cosign(checkpoint: string, signal: AbortSignal): Promise<NoteSignature> {
    const { origin, size, note } = parseCheckpoint(checkpoint);
    const known = this.#known;
    let oldSize = known.origin === origin && known.size <= size ? known.size : 0;
    for (let request = 1; ; request++) {
      const proof = (await this.#log.proveConsistency(oldSize, size)).map(
        (hash) => `${base64.encode(hash)}\n`,
      );
      const body = `old ${oldSize}\n${proof.join("")}\n${checkpoint}`;
      const { status, text } = await post(this.#url, body, signal);
      if (status === 200) {
        this.#known = { origin, size };
        const signatures = parseSignatures(text);
        const signature = signatureBy(this.witness.key, { text: note.text, signatures });
        if (signature) return signature;
        throw new Error("it signed with another key than the policy's");
      }
      // Before 422 was specified, 409 also meant the same size with another root.
      const itsSize = status === 409 && /^\d+\n?$/.test(text) ? Number(text) : oldSize;
      if (itsSize > size && itsSize <= (await this.#log.size())) throw new WitnessAhead();
      if (itsSize > size)
        throw new Error(
          `it has cosigned ${itsSize} entries, which this shorter log does not continue, ${RESTORED}`,
        );
      if (itsSize === oldSize || request === MAX_REQUESTS) {
        throw new Error(FAULTS[status] ?? `it answered with status ${status}`);
      }
      oldSize = itsSize;
    }
  }
}

async function post(
  url: string,
  body: string,
  stopping: AbortSignal,
): Promise<{ status: number; text: string }> {
  const request = new AbortController();
  const abort = (): void => request.abort(new Error(`no answer in ${TIMEOUT_MS / 1000} s`));
  const timer = setTimeout(abort, TIMEOUT_MS);
  stopping.addEventListener("abort", abort);
  try {
    stopping.throwIfAborted();
    const { signal } = request;
    const response = await fetch(url, { method: "POST", body, redirect: "manual", signal });
    const chunks: Uint8Array[] = [];
    let length = 0;
    for await (const chunk of response.body ?? []) {
      length += chunk.length;
      if (length > MAX_NOTE_LENGTH) throw new Error("its answer is too long");
      chunks.push(chunk);
    }
    return { status: response.status, text: Buffer.concat(chunks).toString() };
  } catch (error) {
    throw new Error(`it cannot be asked (${messageOf((error as Error).cause ?? error)})`);
  } finally {
    clearTimeout(timer);
    stopping.removeEventListener("abort", abort);
  }
}
