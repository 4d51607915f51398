import type { Command } from "commander";
import { baseUrlOf } from "../client/connection.js";
import { Densys, type DensysOptions, type Identity, type PinStore } from "../client/index.js";
import { equalBytes, fromHex, toHex } from "../protocol/bytes.js";
import { samePublicKey } from "../protocol/eddsa.js";
import { hasReason, messageOf } from "../protocol/errors.js";
import { foldName } from "../protocol/name.js";
import { quote } from "../protocol/text.js";
import { UsageError } from "./failure.js";
import { homeFor } from "./folders.js";
import { Keyring } from "./keys/keyring.js";
import { pinFiles } from "./pin-files.js";
import { print } from "./terminal.js";

export const DEFAULT_SERVER = "http://localhost:8080";

const NO_PINS: PinStore = { get: () => undefined, set: () => {} };

/** What a client command works with: the server, and the user's keys and pins for it. */
export class Session {
  readonly server: string;
  readonly json: boolean;
  readonly client: Densys;
  readonly #home: string;
  readonly #pins: PinStore;

  constructor(command: Command) {
    const { server, json } = command.optsWithGlobals<{ server: string; json?: boolean }>();
    try {
      this.server = baseUrlOf(server);
    } catch (error) {
      throw new UsageError(messageOf(error));
    }
    this.json = json === true;
    this.#home = homeFor(this.server);
    this.#pins = pinFiles(this.#home);
    this.client = this.clientWith({ pins: this.#pins });
  }

  /** Without pins unless they are given. That suits owners, who know their key without one. */
  clientWith(options: Partial<DensysOptions> = {}): Densys {
    return new Densys({ server: this.server, pins: NO_PINS, ...options });
  }

  keyring(name: string): Keyring {
    return new Keyring(this.#home, name);
  }

  /** Newest first, and at least one. */
  async identities(name: string): Promise<[Identity, ...Identity[]]> {
    const [newest, ...older] = await this.keyring(name).list();
    if (newest) return [newest, ...older];
    throw new Error(
      `there is no secret key for ${quote(name)} at ${this.server} here; run densys provision or densys import`,
    );
  }

  /** The local key that owns the name. The server is asked only if there are several. */
  async owner(name: string, client: Densys = this.clientWith()): Promise<Identity> {
    const identities = await this.identities(name);
    const [newest] = identities;
    if (identities.every(({ publicKey }) => samePublicKey(publicKey, newest.publicKey)))
      return newest;
    try {
      return await this.identityFor(name, (await client.resolve(name)).owner.key);
    } catch (error) {
      const pin =
        hasReason(error, "unreachable", "unavailable") && (await this.#pins.get(foldName(name)));
      if (pin) return this.identityFor(name, fromHex(pin.key));
      throw error;
    }
  }

  async identityFor(name: string, key: Uint8Array): Promise<Identity> {
    const match = (await this.identities(name)).find(({ publicKey }) =>
      equalBytes(publicKey.key, key),
    );
    if (match) return match;
    throw new Error(
      `${quote(name)} needs the key ${toHex(key)}, whose secret is not here; import it, or see densys history`,
    );
  }

  /** Prints a result as one line of JSON or as lines for a person. */
  result(json: object, ...lines: string[]): void {
    if (this.json) print(JSON.stringify(json));
    else print(...lines);
  }
}

/** Makes a commander action of a function that takes a session first. */
export function withSession<Args extends unknown[]>(
  action: (session: Session, ...args: Args) => Promise<void>,
): (this: Command, ...args: Args) => Promise<void> {
  return function (...args) {
    return action(new Session(this), ...args);
  };
}
