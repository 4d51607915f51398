import { fromHex, toHex } from "../../protocol/base/bytes.js";
import type { PublicKey } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import { KeyedMutex } from "../../protocol/base/keyed-mutex.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { FILE_NAMES } from "../../protocol/records/files.js";
import { parseGua } from "../../protocol/records/gua.js";
import { type Claim, checkProofs } from "../claims/claim.js";
import { History } from "../claims/history.js";
import { revocationOf } from "../claims/openpgp-key.js";
import { type ClaimOrAbsence, completed } from "../log/compare.js";
import type { Log, LogOptions, Verdict } from "../log/log.js";
import type { Connection } from "../net/connection.js";
import { anchorPin } from "../pins/anchor.js";
import { type Confirmed, choose } from "../pins/choice.js";
import { follow } from "../pins/follow.js";
import {
  advancePin,
  counterSeen,
  hasOwnerKey,
  isSameRegistration,
  markOf,
  type Pin,
  pinnedFileOf,
} from "../state/pin.js";
import { isSame, type PinStore, updateStored } from "../state/stores.js";
import { admitClaim, judgeAbsence } from "./admission.js";

/** How a read meets the log. An owner's reads on the way to a write have none of this. */
export type Reading =
  /** Waits for the log, and may ask the server `again`. */
  | { again: () => Promise<ClaimOrAbsence> }
  /** For an owner's own name: one look, which only says whether the claim is logged. */
  | "once";

/** Holds the server's claims against the proofs, the log and the pins. Nothing else writes a pin. */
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
   * The way of every read: throws unless the answer agrees with the log and follows from the pin,
   * and moves the pin on. `asked` is the pin when the request was sent.
   */
  async check(
    name: FoldedName,
    said: ClaimOrAbsence,
    asked: Pin | undefined,
    reading?: Reading,
  ): Promise<Claim> {
    const { claim, verdict } = await this.#settle(name, said, asked, reading);
    const history = new History(this.#connection, claim);
    const earlier = asked && isSameRegistration(claim, asked) ? asked : undefined;
    let checked = claim;
    let isOnlyMarked = false;
    await this.#update(name, async (pin) => {
      isOnlyMarked = false;
      const isLate = pin && isOvertaken(claim, pin, earlier);
      const reached = await follow(history, claim, isLate ? earlier : pin);
      if (verdict) await admitClaim(this.#options, verdict, history, claim, { pin });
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
    said: ClaimOrAbsence,
    confirmed: Confirmed,
    reading?: Reading,
  ): Promise<Claim> {
    const { claim, verdict } = await this.#settle(name, said, undefined, reading);
    const history = new History(this.#connection, claim);
    let accepted = claim;
    const next = async (pin: Pin | undefined): Promise<Pin> => {
      const chosen = await choose(history, claim, pin, confirmed);
      const isConfirmed = confirmed.fingerprint !== undefined;
      if (verdict) await admitClaim(this.#options, verdict, history, claim, { isConfirmed });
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
      // 0.1 could pin an owner without the key file.
      const lacksKeyFile =
        !pin.files.key && isSameRegistration(claim, pin) && hasOwnerKey(pin, claim.owner);
      return lacksKeyFile ? { ...pin, files: { ...pin.files, ...anchored.files } } : pin;
    });
  }

  /** Pins the outcome of the caller's own write, unless the server's part in it is a surprise. */
  remember(outcome: Claim, signer: PublicKey): Promise<void> {
    return this.#update(outcome.name, (pin) =>
      pin && isSameRegistration(outcome, pin) && hasOwnerKey(pin, signer)
        ? advancePin(pin, outcome)
        : pin,
    );
  }

  /** The claim to go on with. An answer of "there is none" ends here, as an error. */
  async #settle(
    name: FoldedName,
    first: ClaimOrAbsence,
    pin: Pin | undefined,
    reading: Reading | undefined,
  ): Promise<{ claim: Claim; verdict?: Verdict }> {
    const agreeing = (said: ClaimOrAbsence): ClaimOrAbsence => {
      if (!(said instanceof DensysError)) checkProofs(said);
      return said;
    };
    agreeing(first);
    let verdict: Verdict | undefined;
    if (reading && this.#log) {
      verdict = await (reading === "once"
        ? this.#log.checkOnce(name, first, pin)
        : this.#log.waitUntilLogged(name, first, () => reading.again().then(agreeing), pin));
    }
    const said = verdict?.said ?? first;
    if (said instanceof DensysError)
      throw verdict ? judgeAbsence(this.#options, verdict, name, said, pin) : said;
    const state = verdict?.logged?.record?.state;
    return { claim: state ? completed(said, state) : said, verdict };
  }

  #reported(claim: Claim, verdict: Verdict | undefined): Claim {
    if (verdict?.obstacle) this.#options.onUnlogged?.(verdict.obstacle.message);
    return verdict?.logged ? { ...claim, witnesses: verdict.proof?.witnesses } : claim;
  }

  /** One at a time for each name, so that reads side by side do not all fetch the same history. */
  #update(
    name: string,
    next: (pin: Pin | undefined) => Pin | undefined | Promise<Pin>,
    read?: () => Promise<Pin | undefined>,
  ): Promise<void> {
    return this.#mutex.run(name, () => updateStored(this.#pins, name, next, read));
  }
}

/** The pin with the name's chain in the log, which never moves backwards. */
function marked(pin: Pin, verdict: Verdict | undefined): Pin {
  const log = verdict?.logged && verdict.proof && markOf(verdict.proof);
  const isNews = log && (log.log !== pin.log?.log || log.version > pin.log.version);
  return isNews ? { ...pin, log } : pin;
}

/** An honest answer can be overtaken by a newer one. It then answers to the earlier pin. */
function isOvertaken(claim: Claim, pin: Pin, asked: Pin | undefined): boolean {
  const { revision, recovery, owner, files } = claim;
  if (
    !isSameRegistration(claim, pin) ||
    revision >= pin.revision ||
    recovery.counter > counterSeen(pin)
  )
    return false;
  const isSameOwner = hasOwnerKey(pin, owner);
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

/** Keeps a checked claim's address, where a peer can be tried while the server is down. */
function keepAddress(pin: Pin, claim: Claim): Pin {
  const { gua } = claim.files;
  const isLatest = isSameRegistration(claim, pin) && claim.revision >= (pin.files.gua?.seenAt ?? 0);
  if (gua === undefined || !isLatest) return pin;
  const address = gua ? addressIn(gua.content) : undefined;
  return address === pin.address ? pin : { ...pin, address };
}

function addressIn(gua: Uint8Array): string | undefined {
  try {
    return parseGua(gua).address;
  } catch {
    return undefined;
  }
}

// A revocation that is served beside a `pki` file is not in the log, so pins remember it.

/** The claim, with the pin's revocation if that revokes its OpenPGP key. */
function withRevocation(claim: Claim, pin: Pin | undefined): Claim {
  const { pki } = claim.files;
  if (!pki || pki.revocation || !pin?.revocation) return claim;
  const revocation = revocationOf(claim.owner.key, pki.content, fromHex(pin.revocation));
  return revocation ? { ...claim, files: { ...claim.files, pki: { ...pki, revocation } } } : claim;
}

function keepRevocation(pin: Pin, claim: Claim): Pin {
  const revocation = claim.files.pki?.revocation;
  return revocation ? { ...pin, revocation: toHex(revocation) } : pin;
}
