import { toHex } from "../../protocol/bytes.js";
import { isOwnerKey, type PublicKey, verifySignature } from "../../protocol/eddsa.js";
import { FILE_NAMES, type FileName } from "../../protocol/files.js";
import { parseGua } from "../../protocol/gua.js";
import { type Change, encodeStatement } from "../../protocol/statement.js";
import { quote } from "../../protocol/text.js";
import { Turns } from "../../protocol/turns.js";
import type { Connection } from "../connection.js";
import { type Claim, type ClaimedFile, malformed } from "../record.js";
import { fetchKeyHistory } from "./key-history.js";
import { advancePin, type Pin, type PinnedFile, type PinStore, pinnedFileOf } from "./pins.js";
import { TrustError, type TrustProblem } from "./trust-error.js";

/** Holds the server's claims against the proofs and the pins. */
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

  /** Throws unless the claim follows from the pin. `asked` is the pin when the request was sent. */
  async check(claim: Claim, asked: Pin | undefined): Promise<void> {
    checkOnItsOwn(claim);
    await this.#update(claim.name, async (pin) => {
      // An honest answer can be overtaken by a newer one. It then answers to the earlier pin.
      const isOvertaken = pin && isOf(claim, pin) && claim.revision < pin.revision;
      if (!isOvertaken || !(asked || holdsKey(pin, claim.owner))) return this.#follow(claim, pin);
      await this.#follow(claim, asked);
      return pin;
    });
  }

  /** Pins a claim as on first use, whatever was pinned before. */
  async accept(claim: Claim): Promise<void> {
    checkOnItsOwn(claim);
    const pin = advancePin(undefined, claim);
    await this.#turns.take(claim.name, async () => this.#pins.set(claim.name, pin));
  }

  /** Pins the owner of a name that the caller has provisioned, in place of an earlier registration. */
  adopt(claim: Claim): Promise<void> {
    return this.#update(claim.name, (pin) =>
      pin && isOf(claim, pin) ? pin : advancePin(undefined, { ...claim, files: {} }),
    );
  }

  /** Pins the outcome of the caller's own write, unless the server's part in it is a surprise. */
  remember(outcome: Claim, signer: PublicKey): Promise<void> {
    return this.#update(outcome.name, (pin) =>
      !pin || (isOf(outcome, pin) && holdsKey(pin, signer)) ? advancePin(pin, outcome) : pin,
    );
  }

  /** One at a time for each name, so that no update is made from a pin that has since changed. */
  #update(name: string, next: (pin: Pin | undefined) => Pin | Promise<Pin>): Promise<void> {
    return this.#turns.take(name, async () => {
      const before = await this.pinOf(name);
      const after = await next(before);
      if (JSON.stringify(after) !== JSON.stringify(before)) await this.#pins.set(name, after);
    });
  }

  /** The pin that the claim leads to. */
  async #follow(claim: Claim, pin: Pin | undefined): Promise<Pin> {
    if (!pin) return advancePin(undefined, claim);
    if (!isOf(claim, pin)) {
      throw distrust(claim, "reregistered", "has been provisioned again, perhaps by someone else");
    }
    if (claim.revision < pin.revision) {
      throw distrust(
        claim,
        "rollback",
        `went back from revision ${pin.revision} to ${claim.revision}`,
      );
    }
    const rotated = await this.#followRotations(claim, pin);
    for (const file of FILE_NAMES) checkFile(claim, file, rotated.files[file]);
    return advancePin(rotated, claim);
  }

  /** Each rotation also pins the key file that it signed, so the old encryption key cannot stay. */
  async #followRotations(claim: Claim, pin: Pin): Promise<Pin> {
    if (holdsKey(pin, claim.owner)) return pin;
    const history = await fetchKeyHistory(this.#connection, claim, pin.revision);
    let rotated = pin;
    for (const { from, to, revision, keyFile } of history) {
      if (!keyFile || !holdsKey(rotated, from)) continue;
      rotated = advancePin(rotated, { ...claim, revision, owner: to, files: { key: keyFile } });
    }
    if (holdsKey(rotated, claim.owner)) return rotated;
    const change = `has the key ${toHex(claim.owner.key)} in place of the pinned ${pin.key}`;
    throw history.some(({ kind }) => kind !== "bound")
      ? distrust(claim, "bare_rotation", `${change}, through a bare rotation, which nothing proves`)
      : distrust(claim, "key_swapped", `${change}, and no signed rotation explains it`);
  }
}

function isOf(claim: Claim, pin: Pin): boolean {
  return toHex(claim.registrationId) === pin.registrationId;
}

function holdsKey(pin: Pin, { scheme, key }: PublicKey): boolean {
  return pin.scheme === scheme && pin.key === toHex(key);
}

function checkOnItsOwn(claim: Claim): void {
  const { name, owner, files } = claim;
  if (!isOwnerKey(owner.key)) throw malformed(name, "has an invalid owner key");
  for (const file of FILE_NAMES) {
    if (files[file] && !hasTrueProofOrNone(claim, file, files[file])) {
      throw malformed(
        name,
        `has a false proof for ${file}: the file is altered, or another name's`,
      );
    }
  }
  try {
    if (files.gua) parseGua(files.gua.content);
  } catch {
    throw malformed(name, "has a gua file without an address");
  }
}

function hasTrueProofOrNone(
  claim: Claim,
  file: FileName,
  { content, proof }: ClaimedFile,
): boolean {
  if (!proof) return true;
  const { operation, revision, signature } = proof;
  if (revision > claim.revision || (operation === "rotate" && file !== "key")) return false;
  const change: Change =
    operation === "put"
      ? { operation, file, content }
      : { operation, scheme: claim.owner.scheme, content };
  return verifySignature(claim.owner, encodeStatement({ ...claim, revision }, change), signature);
}

function checkFile(claim: Claim, file: FileName, pinned: PinnedFile | undefined): void {
  const claimed = claim.files[file];
  if (claimed === undefined || !pinned) return;
  const seen = pinnedFileOf(file, claimed, claim.revision);
  if (seen.digest === pinned.digest && seen.proofRevision === pinned.proofRevision) return;
  // Whatever has changed since the file was last seen did so at a later revision.
  if ((seen.proofRevision ?? claim.revision) <= pinned.seenAt) {
    throw distrust(claim, "rollback", `has another ${file} file than before, but not a newer one`);
  }
  if (seen.proofRevision === null && seen.encryptionKey !== pinned.encryptionKey) {
    throw distrust(
      claim,
      "encryption_key_swapped",
      "has another encryption key than before, without a proof",
    );
  }
}

function distrust({ name, owner }: Claim, problem: TrustProblem, fault: string): TrustError {
  const message = `${quote(name)} ${fault}; ask its owner`;
  return new TrustError(name, problem, message, owner.key);
}
