import { fromHex } from "../../protocol/bytes.js";
import type { PublicKey } from "../../protocol/eddsa.js";
import { FILE_NAMES } from "../../protocol/files.js";
import { Turns } from "../../protocol/turns.js";
import type { Connection } from "../connection.js";
import type { Claim } from "../record.js";
import { anchorPin } from "./anchor.js";
import { Changes } from "./changes.js";
import { type Confirmed, choose } from "./choice.js";
import { follow } from "./follow.js";
import { type PinStore, updatePin } from "./pin-store.js";
import { advancePin, counterSeen, holdsKey, isOf, type Pin, pinnedFileOf } from "./pins.js";
import { checkProofs } from "./proofs.js";

/** Holds the server's claims against the proofs and the pins. Nothing else writes a pin. */
export class Trust {
  readonly #connection: Connection;
  readonly #pins: PinStore;
  readonly #turns = new Turns<string>();

  constructor(connection: Connection, pins: PinStore) {
    this.#connection = connection;
    this.#pins = pins;
  }

  async pinOf(name: string): Promise<Pin | undefined> {
    return this.#pins.get(name);
  }

  /**
   * The way of every read: throws unless the claim follows from the pin, and moves the pin on.
   * `asked` is the pin when the request was sent.
   */
  async check(claim: Claim, asked: Pin | undefined): Promise<Claim> {
    checkProofs(claim);
    const changes = new Changes(this.#connection, claim);
    const earlier = asked && isOf(claim, asked) ? asked : undefined;
    let checked = claim;
    await this.#update(claim.name, async (pin) => {
      const isLate = pin && isOvertaken(claim, pin, earlier);
      const reached = await follow(changes, claim, isLate ? earlier : pin);
      checked = withPin(claim, reached);
      return isLate ? pin : reached;
    });
    return checked;
  }

  /** Pins a whole record by the user's choice, also in place of a pin that cannot be read. */
  async accept(claim: Claim, confirmed: Confirmed): Promise<Claim> {
    checkProofs(claim);
    const changes = new Changes(this.#connection, claim);
    let accepted = claim;
    const next = async (pin: Pin | undefined): Promise<Pin> => {
      const chosen = await choose(changes, claim, pin, confirmed);
      accepted = withPin(claim, chosen);
      return chosen;
    };
    await this.#update(claim.name, next, () => this.pinOf(claim.name).catch(() => undefined));
    return accepted;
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

  /** One at a time for each name, so that reads side by side do not all fetch the same history. */
  #update(
    name: string,
    next: (pin: Pin | undefined) => Pin | undefined | Promise<Pin>,
    read?: () => Promise<Pin | undefined>,
  ): Promise<void> {
    return this.#turns.take(name, () => updatePin(this.#pins, name, next, read));
  }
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
