import { Densys, type Identity, type Resolved } from "../../client/index.js";
import { samePublicKey } from "../../protocol/base/eddsa.js";
import { hasReason } from "../../protocol/base/errors.js";
import { SERVER } from "../shared/dom.js";

/** A name, and the secrets that this tab holds for it. Nothing here is stored. */
export class OwnerSession {
  readonly name: string;
  /** Newest first. */
  identities: Identity[];
  /** Of the latest key file, which the next one keeps unless the user says otherwise. */
  passphrase: string | undefined;
  /** What the key file says that it is for. */
  label: { name?: string; server?: string } = {};
  /** Undefined if nobody has the name. */
  record: Resolved | undefined;
  /** Makes the writes, and so knows which of the log's records come from this page. */
  readonly client: Densys = new Densys({ server: SERVER, retries: 1, allowUnlogged: true });

  constructor(name: string, identities: Identity[] = []) {
    this.name = name;
    this.identities = identities;
  }

  /** The identity that has the name, if it is here. */
  get owner(): Identity | undefined {
    const owner = this.record?.owner;
    return owner && this.identities.find(({ publicKey }) => samePublicKey(publicKey, owner));
  }

  /** Reads without pins or the log: an owner must see a stolen name too. `showChanges` checks it. */
  async refresh(): Promise<void> {
    const reader = new Densys({ server: SERVER, retries: 1, skipLog: true });
    this.record = await reader.resolve(this.name).catch((error) => {
      if (hasReason(error, "name_not_found")) return undefined;
      throw error;
    });
  }
}
