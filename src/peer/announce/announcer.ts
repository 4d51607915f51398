import { networkInterfaces } from "node:os";
import type { DensysOptions } from "../../client/index.js";
import { backoffMs, isTransient, sleep } from "../../client/net/connection.js";
import { DensysError, hasReason, messageOf } from "../../protocol/base/errors.js";
import { MAX_FILE_BYTES } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import {
  formatSshKey,
  type SshHostKey,
  sshHostKeysOf,
} from "../../protocol/records/ssh-host-keys.js";
import type { Route } from "../net/probe.js";
import { findRoute, interfaceMismatchOf, transportAlong } from "../net/route.js";
import { chooseSource, type SourceChoice, warningsAbout } from "../net/source-address.js";
import { readHostKeys, SSHD_FOLDER } from "./host-keys.js";
import { type Publisher, publish } from "./publish.js";

/** Asking the kernel for the source address sends nothing, so it can be frequent. */
const POLL_MS = 1000;
/** Reading a name keeps it alive, and shows whether something else has changed its address. */
const REREAD_MS = 3_600_000;
/** Short, because a request from an address that has just gone never gets an answer. */
const WATCH_TIMEOUT_MS = 5000;

export interface Announcement {
  name: string;
  address: string;
  changed: boolean;
  /** With `ssh`, the published host keys, each as `TYPE BASE64`. */
  sshHostKeys?: string[];
}

export interface AnnounceChoice extends SourceChoice {
  /** Publish this machine's ssh host keys too. */
  ssh?: boolean;
  /** The same, for keys that are in another folder than /etc/ssh. */
  sshDir?: string;
}

/** What an announcer needs from the program that runs it. */
export interface Device extends Publisher {
  server: string;
  /** The public keys that the device holds for a name, if they can change while it runs. */
  heldKeys?(name: string): Promise<string[]>;
  onAnnounced(announcement: Announcement): void;
  onNoAddress?: ((why: string) => void) | undefined;
}

/** Keeps the `gua` files of some names at this device's address. */
export class Announcer {
  readonly #device: Device;
  readonly #names: string[];
  readonly #choice: AnnounceChoice;
  readonly #warned = new Set<string>();

  constructor(device: Device, names: string[], choice: AnnounceChoice) {
    this.#device = device;
    this.#names = names;
    this.#choice = choice;
  }

  async publishOnce(): Promise<void> {
    const hostKeys = await this.#hostKeys();
    const route = await findRoute(this.#device.server, this.#choice);
    await this.#publishAll({}, route, hostKeys, true);
  }

  async keepPublishing(signal: AbortSignal): Promise<void> {
    let route: Route | undefined;
    let hostKeys: SshHostKey[] | undefined;
    let [failures, dueAt, handled, announced] = [0, 0, "", ""];
    let [heldKeys, keysChangedAt] = [await this.#heldKeys(), 0];
    const stateWith = (source: unknown): string => JSON.stringify([source, hostKeys, heldKeys]);
    for (; !signal.aborted; await sleep(POLL_MS, signal)) {
      // While the keys are being replaced, the last ones stand and the address is still followed.
      hostKeys = await this.#hostKeys().catch((error) => {
        this.#warnOnce(messageOf(error));
        return hostKeys;
      });
      const held = await this.#heldKeys();
      if (held !== heldKeys) [heldKeys, keysChangedAt] = [held, Date.now()];
      // Between rounds, only a change on this device is a reason to talk to the network.
      const state = stateWith(await this.#sourceAlong(route));
      if (state === handled && Date.now() < dueAt) continue;
      if (state !== handled) failures = 0;
      handled = state;
      let hasRoute = false;
      try {
        route = await findRoute(this.#device.server, this.#choice);
        hasRoute = true;
        handled = stateWith(route.source);
        const options = { retries: 0, timeoutMs: WATCH_TIMEOUT_MS };
        await this.#publishAll(options, route, hostKeys, route.source !== announced);
        announced = route.source;
        this.#warned.clear();
        failures = 0;
        // A rotation saves its key before the server hears of it, so look again at doubling pauses.
        dueAt = Date.now() + Math.min(REREAD_MS, Date.now() - keysChangedAt);
      } catch (error) {
        const { onNoAddress } = this.#device;
        if (onNoAddress && hasReason(error, hasRoute ? "wrong_source" : "unreachable"))
          this.#warnOnce(error.message, onNoAddress);
        else this.#warnOnce(`${messageOf(error)}; will keep trying`);
        // After one name's refusal, the others have been reported.
        if (route && !isTransient(error)) announced = route.source;
        dueAt =
          Date.now() + backoffMs(failures++, error instanceof DensysError ? error : undefined);
      }
    }
  }

  /** Without a route, any change of the device's addresses may have brought one. */
  async #sourceAlong(route: Route | undefined): Promise<unknown> {
    if (!route) return networkInterfaces();
    return chooseSource(route.serverAddress, this.#choice).catch(networkInterfaces);
  }

  /** A key that cannot be read is reported when it is needed. */
  async #heldKeys(): Promise<string> {
    const keys = this.#names.map((name) => this.#device.heldKeys?.(name).catch(() => []));
    return JSON.stringify(await Promise.all(keys));
  }

  async #hostKeys(): Promise<SshHostKey[] | undefined> {
    const { ssh, sshDir } = this.#choice;
    return ssh || sshDir ? readHostKeys(sshDir || SSHD_FOLDER) : undefined;
  }

  /** One name's refusal does not hold up the others. */
  async #publishAll(
    limits: Partial<DensysOptions>,
    route: Route,
    hostKeys: SshHostKey[] | undefined,
    isNewAddress: boolean,
  ): Promise<void> {
    const address = route.source;
    if (isNewAddress) for (const warning of warningsAbout(address)) this.#warnOnce(warning);
    const options = { ...limits, transport: transportAlong(route) };
    const publisher = { ...this.#device, onWarning: (text: string) => this.#warnOnce(text) };
    const refusals: unknown[] = [];
    for (const name of this.#names) {
      try {
        const { gua, changed } = await publish(publisher, options, name, { address, hostKeys });
        const sshHostKeys = sshHostKeysOf(gua).map(formatSshKey);
        if (changed || isNewAddress)
          this.#device.onAnnounced({ name, address, changed, ...(hostKeys && { sshHostKeys }) });
        if (hostKeys) this.#checkKeysFit(name, hostKeys, sshHostKeys);
      } catch (error) {
        if (isTransient(error)) throw error;
        if (hasReason(error, "wrong_source"))
          throw translated(error, await interfaceMismatchOf(route));
        refusals.push(error);
      }
    }
    for (const error of refusals.slice(1)) this.#warnOnce(messageOf(error));
    if (refusals.length > 0) throw refusals[0];
  }

  #checkKeysFit(name: string, hostKeys: SshHostKey[], published: string[]): void {
    const leftOut = hostKeys.filter((key) => !published.includes(formatSshKey(key)));
    if (leftOut.length === 0) return;
    const message = `gua of ${quote(name)} holds ${MAX_FILE_BYTES} bytes, and has no room for these host keys: ${leftOut.map(({ type }) => type).join(", ")}; shorten its other text`;
    if (published.length === 0) throw new DensysError("too_large", message);
    this.#warnOnce(message);
  }

  #warnOnce(message: string, tell = this.#device.onWarning): void {
    if (!this.#warned.has(message)) tell(message);
    this.#warned.add(message);
  }
}

function translated({ message }: DensysError, mismatch: string | undefined): DensysError {
  const seen = message.replace(/; send it.*/, "");
  return new DensysError(
    "wrong_source",
    `the source address is translated on the way to the server, by NAT or by a proxy that it does not trust: ${seen}${mismatch ? `; ${mismatch}` : ""}`,
  );
}
