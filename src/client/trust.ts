import { fromHex, toHex } from "../protocol/bytes.js";
import { isOwnerKey, samePublicKey, verifySignature } from "../protocol/eddsa.js";
import { FILE_NAMES, type FileName } from "../protocol/files.js";
import { parseGua } from "../protocol/gua.js";
import { type Change, encodeStatement } from "../protocol/statement.js";
import { quote } from "../protocol/text.js";
import type { Connection } from "./connection.js";
import { fetchKeyHistory, followRotations } from "./key-history.js";
import { advancePin, type Pin, type PinnedFile, type PinStore, pinnedFileOf } from "./pins.js";
import { type Claim, type ClaimedFile, malformed } from "./record.js";
import { TrustError, type TrustProblem } from "./trust-error.js";

/** Holds the server's claims against the proofs and the pins. */
export class Trust {
  readonly #connection: Connection;
  readonly #pins: PinStore;
  #saving: Promise<unknown> = Promise.resolve();

  constructor(connection: Connection, pins: PinStore) {
    this.#connection = connection;
    this.#pins = pins;
  }

  /** Call before asking the server. A pin read later may be newer than an honest answer. */
  async pinOf(name: string): Promise<Pin | undefined> {
    return this.#pins.get(name);
  }

  /** Throws unless the claim follows from `pin`, and then pins it. */
  async check(claim: Claim, pin: Pin | undefined): Promise<void> {
    checkOnItsOwn(claim);
    if (pin) {
      if (toHex(claim.registrationId) !== pin.registrationId) {
        throw distrust(
          claim,
          "reregistered",
          "has been provisioned again, perhaps by someone else",
        );
      }
      if (claim.revision < pin.revision) {
        throw distrust(
          claim,
          "rollback",
          `went back from revision ${pin.revision} to ${claim.revision}`,
        );
      }
      await this.#checkOwner(claim, pin);
      for (const file of FILE_NAMES) checkFile(claim, file, pin.files[file]);
    }
    await this.remember(claim);
  }

  /** Pins a claim as on first use, whatever was pinned before. */
  accept(claim: Claim): Promise<void> {
    checkOnItsOwn(claim);
    return this.#save(claim, async () => undefined);
  }

  /** Pins what needs no checking: the outcome of the owner's own write. */
  remember(claim: Claim): Promise<void> {
    return this.#save(claim, () => this.pinOf(claim.name));
  }

  /** One at a time, so that a slow save cannot overwrite a newer pin. */
  #save(claim: Claim, earlier: () => Promise<Pin | undefined>): Promise<void> {
    const saved = this.#saving.then(async () => {
      const before = await earlier();
      const pin = advancePin(before, claim);
      if (JSON.stringify(pin) !== JSON.stringify(before)) await this.#pins.set(claim.name, pin);
    });
    this.#saving = saved.catch(() => {});
    return saved;
  }

  async #checkOwner(claim: Claim, pin: Pin): Promise<void> {
    const pinned = { scheme: pin.scheme, key: fromHex(pin.key) };
    if (samePublicKey(claim.owner, pinned)) return;
    const history = await fetchKeyHistory(this.#connection, claim, pin.revision);
    if (samePublicKey(claim.owner, followRotations(pinned, history))) return;
    const change = `has the key ${toHex(claim.owner.key)} in place of the pinned ${pin.key}`;
    throw history.some(({ kind }) => kind !== "bound")
      ? distrust(claim, "bare_rotation", `${change}, through a bare rotation, which nothing proves`)
      : distrust(claim, "key_swapped", `${change}, and no signed rotation explains it`);
  }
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
  const message = `${quote(name)} ${fault}; check with its owner before you trust it`;
  return new TrustError(problem, message, owner.key);
}
