import type { PublicKey } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import { KeyedMutex } from "../../protocol/base/keyed-mutex.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { type Claim, checkProofs } from "../claims/claim.js";
import { History } from "../claims/history.js";
import type { ClaimOrAbsence, Comparison } from "../log/compare.js";
import type { Log, LogOptions } from "../log/log.js";
import type { Connection } from "../net/connection.js";
import { anchorPin } from "../pins/anchor.js";
import { type Confirmed, choose } from "../pins/choice.js";
import { follow } from "../pins/follow.js";
import { advancePin, hasOwnerKey, isSameRegistration, type Pin } from "../state/pin.js";
import { isSame, type PinStore, updateStored } from "../state/stores.js";
import { withWritten } from "../state/written.js";
import { type Decision, type Evidence, judge } from "./judge.js";

/** How a read consults the log. An owner's reads on the way to a write do not. */
export type Reading =
  /** Waits for the log, and may ask the server `again`. */
  | { again: () => Promise<ClaimOrAbsence> }
  /** For an owner's own name: one request, which only says whether the claim is logged. */
  | "once";

/** Gathers the evidence on an answer, has it judged, and stores the pin. Nothing else writes one. */
export class Trust {
  readonly #connection: Connection;
  readonly #pins: PinStore;
  readonly #log: Log | undefined;
  readonly #options: LogOptions;
  readonly #mutex = new KeyedMutex<string>();

  constructor(connection: Connection, pins: PinStore, log?: Log, options: LogOptions = {}) {
    this.#connection = connection;
    this.#pins = pins;
    this.#log = log;
    this.#options = options;
  }

  async pinOf(name: string): Promise<Pin | undefined> {
    return this.#pins.get(name);
  }

  /**
   * The way of every read: gives the claim if it is to be believed, and else throws. With
   * `confirmed` the user has chosen to accept it, also in place of a pin that cannot be read.
   */
  async check(
    name: FoldedName,
    first: ClaimOrAbsence,
    askedWith: Pin | undefined,
    reading?: Reading,
    confirmed?: Confirmed,
  ): Promise<Claim> {
    const log = await this.#compare(name, consistent(first), askedWith, reading);
    const evidence = { name, answer: log?.answer ?? first, log, askedWith, confirmed };
    let decision!: Decision;
    let mustStore = true;
    const next = async (pin: Pin | undefined): Promise<Pin | undefined> => {
      decision = await this.#decide({ ...evidence, history: {} }, pin);
      mustStore = !!confirmed || !isSame(keysIn(decision.pin), keysIn(pin));
      return decision.pin;
    };
    const read = confirmed && (() => this.pinOf(name).catch(() => undefined));
    // A name that has not changed can be read with a read-only store.
    await this.#update(name, next, read).catch((error) => {
      if (mustStore) throw error;
    });
    if (decision.warning) this.#options.onUnlogged?.(decision.warning);
    if (decision.result instanceof DensysError) throw decision.result;
    return decision.result;
  }

  /** Pins the caller's own keys for a record of theirs, unless there is a pin that `stands`. */
  anchor(
    claim: Claim,
    ownKeyFile: Uint8Array | undefined,
    stands: (pin: Pin) => boolean = () => true,
  ): Promise<void> {
    return this.#update(claim.name, (pin) => {
      const anchored = anchorPin(claim, ownKeyFile);
      if (!pin) return anchored;
      if (!stands(pin)) {
        const written = isSameRegistration(claim, pin) && pin.written;
        return written ? { ...anchored, written } : anchored;
      }
      // 0.1 could pin an owner without the key file.
      const lacksKeyFile =
        !pin.files.key && isSameRegistration(claim, pin) && hasOwnerKey(pin, claim.owner);
      return lacksKeyFile ? { ...pin, files: { ...pin.files, ...anchored.files } } : pin;
    });
  }

  /** Pins the outcome of the caller's own write, unless the server's part in it is a surprise. */
  remember(outcome: Claim, signer: PublicKey, own?: Uint8Array): Promise<void> {
    return this.#update(outcome.name, (pin) =>
      pin && isSameRegistration(outcome, pin) && hasOwnerKey(pin, signer)
        ? withWritten(advancePin(pin, outcome), outcome, own)
        : pin,
    );
  }

  async #compare(
    name: FoldedName,
    answer: ClaimOrAbsence,
    pin: Pin | undefined,
    reading: Reading | undefined,
  ): Promise<Comparison | undefined> {
    if (reading === "once") return this.#log?.checkOnce(name, answer, pin);
    return reading && this.#log?.compare(name, answer, () => reading.again().then(consistent), pin);
  }

  /** Fetches the history that `judge` asks for, until it decides. */
  async #decide(evidence: Evidence, pin: Pin | undefined): Promise<Decision> {
    const { confirmed } = evidence;
    for (;;) {
      const step = judge(evidence, pin, this.#options);
      if ("result" in step) return step;
      const claim = evidence.answer as Claim;
      const history = new History(this.#connection, claim);
      const reached =
        confirmed && step.from === "pin"
          ? choose(history, claim, step.start, confirmed)
          : follow(history, claim, step.start);
      evidence.history[step.from] = await reached.catch(asResult);
    }
  }

  /** One at a time for each name, so that reads side by side do not all fetch the same history. */
  #update(
    name: string,
    next: (pin: Pin | undefined) => Pin | undefined | Promise<Pin | undefined>,
    read?: () => Promise<Pin | undefined>,
  ): Promise<void> {
    return this.#mutex.run(name, () => updateStored(this.#pins, name, next, read));
  }
}

function consistent(answer: ClaimOrAbsence): ClaimOrAbsence {
  if (!(answer instanceof DensysError)) checkProofs(answer);
  return answer;
}

/** What of a pin must be stored before a read may return. */
function keysIn(pin: Pin | undefined): unknown {
  return pin && [pin.registrationId, pin.scheme, pin.key, pin.revision, pin.files, pin.recovery];
}

export function asResult(error: unknown): DensysError {
  if (error instanceof DensysError) return error;
  throw error;
}
