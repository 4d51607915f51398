import { fromHex } from "../../protocol/bytes.js";
import type { PublicKey } from "../../protocol/eddsa.js";
import { DensysError } from "../../protocol/errors.js";
import { FILE_NAMES } from "../../protocol/files.js";
import type { FoldedName } from "../../protocol/name.js";
import { Turns } from "../../protocol/turns.js";
import type { Connection } from "../connection.js";
import { admitClaim, judgeAbsence } from "../log/admission.js";
import { completed, type Said } from "../log/compare.js";
import type { Log, LogOptions, Verdict } from "../log/log.js";
import { markOf } from "../log/mark.js";
import type { Claim } from "../record.js";
import { anchorPin } from "./anchor.js";
import { Changes } from "./changes.js";
import { type Confirmed, choose } from "./choice.js";
import { follow } from "./follow.js";
import { keepAddress } from "./last-address.js";
import { isSame, type PinStore, updateStored } from "./pin-store.js";
import { advancePin, counterSeen, holdsKey, isOf, type Pin, pinnedFileOf } from "./pins.js";
import { checkProofs } from "./proofs.js";
import { keepRevocation, withRevocation } from "./revocations.js";

/** How a read meets the log. An owner's reads on the way to a write have none of this. */
export type Reading =
  /** Waits for the log, and may ask the server `again`. */
  | { again: () => Promise<Said> }
  /** For an owner's own name: one look, which only says whether the claim is logged. */
  | "glance";

/** Holds the server's claims against the proofs, the log and the pins. Nothing else writes a pin. */
export class Trust {
  readonly #connection: Connection;
  readonly #pins: PinStore;
  readonly #log: Log | undefined;
  readonly #options: LogOptions;
  readonly #turns = new Turns<string>();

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
   * The way of every read: throws unless the answer agrees with the log and follows from the pin,
   * and moves the pin on. `asked` is the pin when the request was sent.
   */
  async check(
    name: FoldedName,
    said: Said,
    asked: Pin | undefined,
    reading?: Reading,
  ): Promise<Claim> {
    const { claim, verdict } = await this.#settle(name, said, asked, reading);
    const changes = new Changes(this.#connection, claim);
    const earlier = asked && isOf(claim, asked) ? asked : undefined;
    let checked = claim;
    let isOnlyMarked = false;
    await this.#update(name, async (pin) => {
      isOnlyMarked = false;
      const isLate = pin && isOvertaken(claim, pin, earlier);
      const reached = await follow(changes, claim, isLate ? earlier : pin);
      if (verdict) await admitClaim(this.#options, verdict, changes, claim, { pin });
      checked = withPin(withRevocation(claim, pin), reached);
      const next = isLate ? pin : reached;
      isOnlyMarked = isSame(next, pin);
      return marked(keepAddress(keepRevocation(next, checked), claim), verdict);
    }).catch((error) => {
      // A name that has not changed can be read with a read-only store.
      if (!isOnlyMarked || error instanceof DensysError) throw error;
    });
    return this.#reported(checked, verdict);
  }

  /** Pins a whole record by the user's choice, also in place of a pin that cannot be read. */
  async accept(
    name: FoldedName,
    said: Said,
    confirmed: Confirmed,
    reading?: Reading,
  ): Promise<Claim> {
    const { claim, verdict } = await this.#settle(name, said, undefined, reading);
    const changes = new Changes(this.#connection, claim);
    let accepted = claim;
    const next = async (pin: Pin | undefined): Promise<Pin> => {
      const chosen = await choose(changes, claim, pin, confirmed);
      const isConfirmed = confirmed.fingerprint !== undefined;
      if (verdict) await admitClaim(this.#options, verdict, changes, claim, { isConfirmed });
      accepted = withPin(withRevocation(claim, pin), chosen);
      const start = verdict?.logged ? { ...chosen, log: undefined } : chosen;
      return marked(keepAddress(keepRevocation(start, accepted), claim), verdict);
    };
    await this.#update(name, next, () => this.pinOf(name).catch(() => undefined));
    return this.#reported(accepted, verdict);
  }

  /** Pins the caller's own keys for a record of theirs, unless there is a pin that `stands`. */
  anchor(
    claim: Claim,
    ownKeyFile: Uint8Array | undefined,
    stands: (pin: Pin) => boolean = () => true,
  ): Promise<void> {
    return this.#update(claim.name, (pin) => {
      const anchored = anchorPin(claim, ownKeyFile);
      if (!pin || !stands(pin)) return anchored;
      // The earlier release could pin an owner without the key file.
      const lacksKeyFile = !pin.files.key && isOf(claim, pin) && holdsKey(pin, claim.owner);
      return lacksKeyFile ? { ...pin, files: { ...pin.files, ...anchored.files } } : pin;
    });
  }

  /** Pins the outcome of the caller's own write, unless the server's part in it is a surprise. */
  remember(outcome: Claim, signer: PublicKey): Promise<void> {
    return this.#update(outcome.name, (pin) =>
      pin && isOf(outcome, pin) && holdsKey(pin, signer) ? advancePin(pin, outcome) : pin,
    );
  }

  /** The claim to go on with. An answer of "there is none" ends here, as an error. */
  async #settle(
    name: FoldedName,
    first: Said,
    pin: Pin | undefined,
    reading: Reading | undefined,
  ): Promise<{ claim: Claim; verdict?: Verdict }> {
    const agreeing = (said: Said): Said => {
      if (!(said instanceof DensysError)) checkProofs(said);
      return said;
    };
    agreeing(first);
    let verdict: Verdict | undefined;
    if (reading && this.#log) {
      verdict = await (reading === "glance"
        ? this.#log.glance(name, first, pin)
        : this.#log.settle(name, first, () => reading.again().then(agreeing), pin));
    }
    const said = verdict?.said ?? first;
    if (said instanceof DensysError)
      throw verdict ? judgeAbsence(this.#options, verdict, name, said, pin) : said;
    const state = verdict?.logged?.record?.state;
    return { claim: state ? completed(said, state) : said, verdict };
  }

  #reported(claim: Claim, verdict: Verdict | undefined): Claim {
    if (verdict?.obstacle) this.#options.onUnlogged?.(verdict.obstacle.message);
    return verdict?.logged ? { ...claim, witnesses: verdict.sighting?.witnesses } : claim;
  }

  /** One at a time for each name, so that reads side by side do not all fetch the same history. */
  #update(
    name: string,
    next: (pin: Pin | undefined) => Pin | undefined | Promise<Pin>,
    read?: () => Promise<Pin | undefined>,
  ): Promise<void> {
    return this.#turns.take(name, () => updateStored(this.#pins, name, next, read));
  }
}

/** The pin with the name's chain in the log, which never moves backwards. */
function marked(pin: Pin, verdict: Verdict | undefined): Pin {
  const log = verdict?.logged && verdict.sighting && markOf(verdict.sighting);
  const isNews = log && (log.log !== pin.log?.log || log.version > pin.log.version);
  return isNews ? { ...pin, log } : pin;
}

/** An honest answer can be overtaken by a newer one. It then answers to the earlier pin. */
function isOvertaken(claim: Claim, pin: Pin, asked: Pin | undefined): boolean {
  const { revision, recovery, owner, files } = claim;
  if (!isOf(claim, pin) || revision >= pin.revision || recovery.counter > counterSeen(pin))
    return false;
  const isSameOwner = holdsKey(pin, owner);
  // What came in between may be a recovery, after which the old owner counts for nothing.
  if (asked?.files.key) return isSameOwner || recovery.counter === counterSeen(pin);
  // With no earlier pin to answer to, it may not bring keys of its own.
  if (!isSameOwner || !files.key || files.key.proof) return isSameOwner;
  const { encryptionKey } = pinnedFileOf("key", files.key, revision);
  return !encryptionKey || encryptionKey === pin.files.key?.encryptionKey;
}

/** The claim, with what its pin knows and the server cannot say. */
function withPin(claim: Claim, pin: Pin): Claim {
  const files = { ...claim.files };
  for (const file of FILE_NAMES) {
    const claimed = files[file];
    if (claimed && pin.files[file]?.signedEarlier)
      files[file] = { ...claimed, signedEarlier: true };
  }
  const { key, counter = 0 } = pin.recovery ?? {};
  const recovery = key ? { key: fromHex(key), counter, pinned: true } : claim.recovery;
  return { ...claim, files, recovery };
}
