import { fromHex } from "../../protocol/base/bytes.js";
import { type PublicKey, samePublicKey } from "../../protocol/base/eddsa.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import type { FoldedName } from "../../protocol/names/name.js";
import type { Claim } from "../claims/claim.js";
import { ignoreDistrust, TrustError } from "../claims/trust-error.js";
import type { Identity } from "../keys/identity.js";
import { checkIsOwner, keyFileOf, notOwner, rulesOutUndo } from "../pins/anchor.js";
import type { Reader, WholeAnswer } from "../read/reader.js";
import type { Trust } from "../read/trust.js";
import { counterSeen, hasOwnerKey, isSameRegistration, knowsKeys, type Pin } from "../state/pin.js";
import { checkIsOurs, publicKeyOf } from "./provision.js";

/** An owner's reads of their own name. With no pin they trust the owner's keys, not the server. */
export class OwnName {
  readonly #reader: Reader;
  readonly #trust: Trust;

  constructor(reader: Reader, trust: Trust) {
    this.#reader = reader;
    this.#trust = trust;
  }

  /** For a write that builds on the record, which must be the owner's and follow from the pin. */
  async checked(name: FoldedName, owner: Identity, reading?: "once"): Promise<WholeAnswer> {
    const anchor = async (claim: Claim, pin: Pin | undefined): Promise<void> => {
      if (!pin) checkIsOwner(claim, owner.publicKey);
      await this.#trust.anchor(claim, keyFileOf(owner));
    };
    const answer = await this.#reader.checked(name, anchor, reading);
    checkIsOwner(answer.claim, owner.publicKey);
    return answer;
  }

  /**
   * For a write that takes only its revision from the server, so that an owner can write whatever
   * is pinned. The pin catches up first: once the write has replaced its key, it no longer could.
   */
  async forWrite(name: FoldedName, signer: Identity): Promise<Claim> {
    const pin = await this.#trust.pinOf(name);
    const { claim } = await this.#reader.unchecked(name);
    const isUpToDate = pin && knowsKeys(pin, claim) && counterSeen(pin) === claim.recovery.counter;
    if (!isUpToDate && samePublicKey(claim.owner, signer.publicKey)) {
      await this.#trust.anchor(claim, keyFileOf(signer));
      await this.#trust.check(name, claim, pin).catch(ignoreDistrust);
    }
    return claim;
  }

  /** Pins a name that was just provisioned, in place of any pin of an earlier registration. */
  afterProvisioning(
    name: FoldedName,
    owner: Identity | PublicKey,
    isNew: boolean,
  ): Promise<WholeAnswer> {
    const publicKey = publicKeyOf(owner);
    return this.#reader.checked(name, async (claim) => {
      checkIsOurs(claim, publicKey);
      // A new name has no encryption key until its owner publishes one.
      const ownKeyFile = keyFileOf(owner) ?? (isNew ? publicKey.key : undefined);
      await this.#trust.anchor(claim, ownKeyFile, (pin) => isSameRegistration(claim, pin));
    });
  }

  /** Runs an undo and pins the restored key. The server cannot use this to revive a retired key. */
  async undo(name: FoldedName, previous: Identity, write: () => Promise<number>): Promise<number> {
    const pin = await this.#trust.pinOf(name);
    if (pin && !hasOwnerKey(pin, previous.publicKey) && rulesOutUndo(pin)) {
      throw new DensysError(
        "nothing_to_undo",
        `the pinned key of ${quote(name)} has signed a write, so no earlier key can take the name back`,
      );
    }
    const revision = await write();
    const { claim } = await this.#reader.unchecked(name);
    checkIsOwner(claim, previous.publicKey);
    await this.#trust.anchor(claim, keyFileOf(previous), (now) => hasOwnerKey(now, claim.owner));
    return revision;
  }

  /** `identities` are newest first. The server cannot choose one older than the pinned one. */
  async ownerAmong(name: FoldedName, identities: [Identity, ...Identity[]]): Promise<Identity> {
    const [newest] = identities;
    if (identities.every(({ publicKey }) => samePublicKey(publicKey, newest.publicKey)))
      return newest;
    const holderOf = (key: PublicKey): Identity | undefined =>
      identities.find(({ publicKey }) => samePublicKey(publicKey, key));
    const pin = await this.#trust.pinOf(name);
    const pinned = pin && holderOf({ scheme: pin.scheme, key: fromHex(pin.key) });
    let holder: Identity | undefined;
    try {
      const { claim } = await this.#reader.checked(name, async (claim) => {
        holder = holderOf(claim.owner);
        if (holder) await this.#trust.anchor(claim, keyFileOf(holder));
        else if (!pin) throw notOwner(name, claim.owner.key);
      });
      if (holder) return holder;
      throw notOwner(name, claim.owner.key);
    } catch (error) {
      if (pinned && hasReason(error, "unreachable", "unavailable")) return pinned;
      // A trust error must not keep the owner from the write that would correct it.
      if (!(error instanceof TrustError) || !holder) throw error;
      const isRetired = pinned && identities.indexOf(holder) > identities.indexOf(pinned);
      if (isRetired) throw error;
      return holder;
    }
  }
}
