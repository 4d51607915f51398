import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import {
  formatSignatures,
  isKnownType,
  type NoteSignature,
  parseNote,
} from "../../protocol/log/note.js";
import { cosignersOf, hasQuorum, type Policy } from "../../protocol/log/policy.js";
import { type LogSource, WitnessAhead, WitnessClient } from "./witness-client.js";

/** How long an epoch that has its quorum waits for the other witnesses. */
const GRACE_MS = 250;
/** A witness that hangs must not keep the others from being asked again. */
const ROUND_MS = 1000;
const RETRY_MS = 1000;

/** The latest request to one witness. */
interface Attempt {
  checkpoint: string;
  ended: Promise<void>;
  endedAt?: number;
  signature?: NoteSignature;
  failed?: boolean;
}

/** Gathers cosignatures. Each witness has at most one request under way. */
export class Witnesses {
  readonly policy: Policy;
  readonly #clients: WitnessClient[];
  readonly #attempts = new Map<WitnessClient, Attempt>();
  readonly #report: (fault: string) => void;

  constructor(policy: Policy, log: LogSource, report: (fault: string) => void) {
    this.policy = policy;
    this.#report = report;
    this.#clients = policy.witnesses.flatMap((witness) =>
      witness.url && isKnownType(witness.key) ? new WitnessClient(witness, witness.url, log) : [],
    );
  }

  get areAsked(): boolean {
    return this.#clients.length > 0;
  }

  haveCosigned(checkpoint: string | undefined): boolean {
    if (!checkpoint) return false;
    return hasQuorum(this.policy, cosignersOf(this.policy, parseNote(checkpoint)));
  }

  /** The checkpoint with its cosignatures, or undefined while it lacks the quorum. */
  async cosign(checkpoint: string, signal: AbortSignal): Promise<string | undefined> {
    const signatureOf = (client: WitnessClient): NoteSignature | undefined => {
      const attempt = this.#attempts.get(client);
      return attempt?.checkpoint === checkpoint ? attempt.signature : undefined;
    };
    const isEnough = (): boolean =>
      hasQuorum(
        this.policy,
        this.#clients.filter(signatureOf).map(({ witness }) => witness),
      );
    const answers = this.#clients.map((client) => this.#ask(client, checkpoint, signal));
    const allOr = (other: Promise<unknown>): Promise<unknown> =>
      Promise.race([Promise.all(answers), other]);
    const quorum = new Promise<void>((resolve) => {
      for (const answer of [undefined, ...answers]) {
        void Promise.resolve(answer).then(() => isEnough() && resolve());
      }
    });
    await allOr(Promise.race([quorum, sleep(ROUND_MS, undefined, { ref: false })]));
    if (!isEnough()) return undefined;
    await allOr(sleep(GRACE_MS, undefined, { ref: false }));
    const signatures = this.#clients.flatMap((client) => signatureOf(client) ?? []);
    return checkpoint + formatSignatures(signatures);
  }

  #ask(client: WitnessClient, checkpoint: string, signal: AbortSignal): Promise<void> {
    const last = this.#attempts.get(client);
    if (last) {
      const isBackingOff = last.failed && performance.now() - (last.endedAt ?? 0) < RETRY_MS;
      const isDone = last.signature && last.checkpoint === checkpoint;
      if (last.endedAt === undefined || isBackingOff || isDone) return last.ended;
    }
    const attempt: Attempt = {
      checkpoint,
      ended: client
        .cosign(checkpoint, signal)
        .then(
          (signature) => {
            attempt.signature = signature;
          },
          (error) => {
            if (error instanceof WitnessAhead) return;
            attempt.failed = true;
            this.#report(
              `the witness ${quote(client.witness.name)} does not cosign: ${messageOf(error)}`,
            );
          },
        )
        .then(() => {
          attempt.endedAt = performance.now();
        }),
    };
    this.#attempts.set(client, attempt);
    return attempt.ended;
  }
}
