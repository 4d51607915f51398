import { Densys, type DensysOptions, type Identity, type PinStore } from "../../client/index.js";
import { fromHex } from "../../protocol/base/bytes.js";
import type { PublicKey } from "../../protocol/base/eddsa.js";
import { hasReason, messageOf } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import type { FoldedName } from "../../protocol/names/name.js";

/** Your key, or a function that gives all your keys for the name, newest first, when asked. */
export type Owner = Identity | (() => Promise<[Identity, ...Identity[]]>);

export interface PeerOptions extends DensysOptions {
  /** The default is `process.emitWarning`. */
  onWarning?(warning: string): void;
}

export interface Peer {
  owner: PublicKey;
  address?: string | undefined;
}

/** Someone is waiting, and the pins can stand in, so the phonebook gets less time than usual. */
const QUICK_LOOKUP = { retries: 1, timeoutMs: 4000 };

/** Who has a name at present: by the phonebook, or by the pins while that is down. */
export class Peers {
  readonly warn: (warning: string) => void;
  readonly #client: Densys;
  readonly #pins: PinStore;
  readonly #requireLog: boolean;

  constructor({ pins = new Map(), onWarning, ...options }: PeerOptions) {
    this.warn = onWarning ?? ((warning) => process.emitWarning(warning));
    this.#client = new Densys({ ...QUICK_LOOKUP, ...options, pins });
    this.#pins = pins;
    this.#requireLog = options.requireLog === true;
  }

  async find(name: FoldedName, need: "key" | "key and address"): Promise<Peer> {
    try {
      return await this.#client.resolve(name);
    } catch (error) {
      const pin = isDown(error) ? await this.#pins.get(name) : undefined;
      if (
        !pin ||
        pin.outdated ||
        (need !== "key" && !pin.address) ||
        (this.#requireLog && !pin.log)
      )
        throw error;
      const where = need === "key" ? "" : ` and its last known address, ${pin.address}`;
      this.warn(
        `${messageOf(error)}; using the pinned key of ${quote(name)}${where}, so a later change of its key would go unnoticed`,
      );
      return { owner: { scheme: pin.scheme, key: fromHex(pin.key) }, address: pin.address };
    }
  }

  /** The key to sign with. The phonebook is asked only if there are several. */
  async own(name: FoldedName, owner: Owner): Promise<Identity> {
    return typeof owner === "function" ? this.#client.ownerAmong(name, await owner()) : owner;
  }

  /** Throws if the phonebook says that the key is not the name's. */
  async checkOwn(name: FoldedName, identity: Identity): Promise<void> {
    await this.#client.resolveOwn(name, identity).catch((error) => {
      if (!isDown(error)) throw error;
      this.warn(`${messageOf(error)}; only pinned peers can connect until it is back`);
    });
  }
}

/** A phonebook that refuses, or whose answer does not check out, is not down. */
export function isDown(error: unknown): boolean {
  return hasReason(error, "unreachable", "unavailable");
}
