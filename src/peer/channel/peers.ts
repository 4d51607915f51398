import {
  Densys,
  type DensysOptions,
  type Identity,
  type Pin,
  type PinStore,
  type Resolved,
} from "../../client/index.js";
import { isLogBehind } from "../../client/read/watch.js";
import { fromHex, toHex } from "../../protocol/base/bytes.js";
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
  /** The registration and its owner key. It is equal for as long as neither changes. */
  holder: string;
  address?: string | undefined;
  /** Absent if the pin stood in for the phonebook. */
  fingerprint?: string;
}

/** Someone is waiting, and the pins can stand in, so the phonebook gets less time than usual. */
const QUICK_LOOKUP = { retries: 1, timeoutMs: 4000 };

/**
 * For each name whose last answer was refused, the holder that was pinned then. `Pin.outdated`
 * outlasts the process, but needs a store that can be written.
 */
const doubted = new WeakMap<PinStore, Map<string, string>>();

/** Who has a name at present: by the phonebook, or by the pins while that is down. */
export class Peers {
  readonly warn: (warning: string) => void;
  readonly #client: Densys;
  readonly #pins: PinStore;
  readonly #doubted: Map<string, string>;
  readonly #requireLog: boolean;

  constructor({ pins = new Map(), onWarning, ...options }: PeerOptions) {
    this.warn = onWarning ?? ((warning) => process.emitWarning(warning));
    this.#client = new Densys({ ...QUICK_LOOKUP, ...options, pins });
    this.#pins = pins;
    this.#doubted = doubted.get(pins) ?? new Map();
    doubted.set(pins, this.#doubted);
    this.#requireLog = options.requireLog === true;
  }

  async find(name: FoldedName, need: "key" | "key and address"): Promise<Peer> {
    try {
      return await this.#resolve(name);
    } catch (error) {
      const pin = isDown(error) ? await this.#pins.get(name) : undefined;
      if (
        !pin ||
        this.#isOutdated(name, pin) ||
        (need !== "key" && !pin.address) ||
        (this.#requireLog && !pin.log)
      )
        throw error;
      const where = need === "key" ? "" : ` and its last known address, ${pin.address}`;
      this.warn(
        `${messageOf(error)}; using the pinned key of ${quote(name)}${where}, so a later change of its key would go unnoticed`,
      );
      return peerOfPin(pin);
    }
  }

  /** Looks a name up, and gives a function that says why a key proved earlier no longer stands. */
  async review(name: FoldedName): Promise<(proved: Peer) => string | undefined> {
    let present: Peer | undefined;
    try {
      present = await this.#resolve(name);
    } catch (error) {
      if (hasReason(error, "name_not_found")) return () => "that name no longer exists";
      if (!isInconclusive(error)) return () => messageOf(error);
      const pin = await this.#pinOf(name);
      if (!pin) return () => undefined;
      if (!this.#isOutdated(name, pin)) present = peerOfPin(pin);
    }
    return ({ holder }) =>
      holder === present?.holder ? undefined : "the name no longer has the key that it proved";
  }

  /** The state of each name and then its changes. There is no `peer` if it is gone or refused. */
  async *watch(
    names: FoldedName[],
    signal: AbortSignal,
  ): AsyncGenerator<{ name: FoldedName; peer?: Peer }> {
    for await (const update of this.#client.watch(names, { signal })) {
      const name = update.name as FoldedName;
      if (update.event === "record") {
        this.#doubted.delete(name);
        yield { name, peer: peerOf(update.record) };
      } else {
        if (update.event !== "untrusted" || !isInconclusive(update.error)) await this.#doubt(name);
        yield { name };
      }
    }
  }

  async isPinned(name: FoldedName): Promise<boolean> {
    return (await this.#pinOf(name)) !== undefined;
  }

  /** The key to sign with. The phonebook is asked only if there are several. */
  async own(name: FoldedName, owner: Owner): Promise<Identity> {
    return typeof owner === "function" ? this.#client.ownerAmong(name, await owner()) : owner;
  }

  /** Throws if the phonebook says that the key is not the name's. */
  async checkOwn(name: FoldedName, identity: Identity, ifDown: "warn" | "throw"): Promise<void> {
    await this.#client.resolveOwn(name, identity).catch((error) => {
      if (!isDown(error) || ifDown === "throw") throw error;
      this.warn(`${messageOf(error)}; only pinned peers can connect until it is back`);
    });
  }

  async #resolve(name: FoldedName): Promise<Peer> {
    try {
      const peer = peerOf(await this.#client.resolve(name));
      this.#doubted.delete(name);
      return peer;
    } catch (error) {
      if (!isInconclusive(error)) await this.#doubt(name);
      throw error;
    }
  }

  async #doubt(name: FoldedName): Promise<void> {
    const pin = await this.#pinOf(name);
    if (pin) this.#doubted.set(name, peerOfPin(pin).holder);
  }

  #isOutdated(name: FoldedName, pin: Pin): boolean {
    return pin.outdated === true || this.#doubted.get(name) === peerOfPin(pin).holder;
  }

  /** A pin that cannot be read has already failed the lookup, whose error says so. */
  async #pinOf(name: FoldedName): Promise<Pin | undefined> {
    try {
      return await this.#pins.get(name);
    } catch {
      return undefined;
    }
  }
}

function peerOf({ registrationId, owner, address, fingerprint }: Resolved): Peer {
  const holder = `${toHex(registrationId)} ${owner.scheme} ${toHex(owner.key)}`;
  return { owner, holder, address, fingerprint };
}

function peerOfPin({ registrationId, scheme, key, address }: Pin): Peer {
  const holder = `${registrationId} ${scheme} ${key}`;
  return { owner: { scheme, key: fromHex(key) }, holder, address };
}

/** Whether a failed lookup says nothing against the name's key. */
function isInconclusive(error: unknown): boolean {
  return isDown(error) || hasReason(error, "rate_limited") || isLogBehind(error);
}

/** A phonebook that refuses, or whose answer does not check out, is not down. */
export function isDown(error: unknown): boolean {
  return hasReason(error, "unreachable", "unavailable");
}
