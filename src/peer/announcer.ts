import { backoffMs, isTransient, sleep } from "../client/connection.js";
import {
  type Densys,
  type DensysOptions,
  type Identity,
  type Resolved,
  type ResolvedFile,
  TrustError,
} from "../client/index.js";
import { concatBytes, equalBytes, NO_BYTES, toBytes } from "../protocol/bytes.js";
import { DensysError, hasReason, messageOf } from "../protocol/errors.js";
import { parseGua } from "../protocol/gua.js";
import { quote } from "../protocol/text.js";
import { findRoute, isMacDerived, type Route, type RouteChoice, transportAlong } from "./route.js";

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
}

/** What an announcer needs from the program that runs it. */
export interface Device {
  server: string;
  clientWith(options: Partial<DensysOptions>): Densys;
  /** Newest first. */
  identities(name: string): Promise<[Identity, ...Identity[]]>;
  /** Keeps a `gua` file whose text is about to be left out, because nothing proves it. */
  setAside(name: string, gua: Uint8Array, revision: number): Promise<void>;
  onAnnounced(announcement: Announcement): void;
  onWarning(warning: string): void;
}

/** Keeps the `gua` files of some names at this device's address. */
export class Announcer {
  readonly #device: Device;
  readonly #names: string[];
  readonly #choice: RouteChoice;
  readonly #warned = new Set<string>();

  constructor(device: Device, names: string[], choice: RouteChoice) {
    this.#device = device;
    this.#names = names;
    this.#choice = choice;
  }

  async publishOnce(): Promise<void> {
    const route = await findRoute(this.#device.server, this.#choice);
    await this.#publishAll({ transport: transportAlong(route) }, route, true);
  }

  async keepPublishing(signal: AbortSignal): Promise<void> {
    let route: Route | undefined;
    let failures = 0;
    let dueAt = 0;
    for (; !signal.aborted; await sleep(POLL_MS, signal)) {
      const isDue = Date.now() >= dueAt;
      const source = route?.source;
      try {
        // Between rounds, only a new address is a reason to talk to the network.
        route = await findRoute(
          this.#device.server,
          this.#choice,
          isDue ? undefined : route?.serverAddress,
        );
      } catch (error) {
        this.#warnOnce(messageOf(error));
        route &&= { ...route, source: "" };
        continue;
      }
      if (!isDue && route.source === source) continue;
      try {
        const transport = transportAlong(route);
        const options = { transport, retries: 0, timeoutMs: WATCH_TIMEOUT_MS };
        await this.#publishAll(options, route, route.source !== source);
        this.#warned.clear();
        failures = 0;
        dueAt = Date.now() + REREAD_MS;
      } catch (error) {
        this.#warnOnce(`${messageOf(error)}; will keep trying`);
        dueAt =
          Date.now() + backoffMs(failures++, error instanceof DensysError ? error : undefined);
      }
    }
  }

  /** One name's refusal does not hold up the others. */
  async #publishAll(
    options: Partial<DensysOptions>,
    { source }: Route,
    isNewAddress: boolean,
  ): Promise<void> {
    if (isNewAddress && isMacDerived(source)) {
      this.#device.onWarning(
        `${source} is derived from a MAC address and lets anyone track this device; turn on IPv6 privacy extensions`,
      );
    }
    const refusals: unknown[] = [];
    for (const name of this.#names) {
      try {
        const changed = await this.#publish(options, name, source);
        if (changed || isNewAddress) this.#device.onAnnounced({ name, address: source, changed });
      } catch (error) {
        if (isTransient(error)) throw error;
        if (hasReason(error, "wrong_source")) throw translated(error);
        refusals.push(error);
      }
    }
    for (const error of refusals.slice(1)) this.#warnOnce(messageOf(error));
    if (refusals.length > 0) throw refusals[0];
  }

  async #publish(options: Partial<DensysOptions>, name: string, source: string): Promise<boolean> {
    const client = this.#device.clientWith(options);
    const owner = await client.ownerAmong(name, await this.#device.identities(name));
    let record: Resolved;
    try {
      record = await client.resolveOwn(name, owner);
    } catch (error) {
      if (!(error instanceof TrustError && error.offeredKey)) throw error;
      // An address alone takes nothing from the server, so an unattended device can stay reachable.
      const unpinned = this.#device.clientWith({ ...options, pins: new Map() });
      const offered = await unpinned.resolve(name);
      if (textOf(offered.files.gua).length > 1) throw error;
      this.#warnOnce(error.message);
      if (isAt(offered, source)) return false;
      await client.put(name, "gua", source, owner);
      return true;
    }
    if (isAt(record, source)) return false;
    const withText = (text: Uint8Array): Uint8Array => concatBytes(toBytes(source), text);
    const seen = record.files.gua;
    if (hasUnprovenText(seen))
      await this.#device.setAside(name, withText(textOf(seen)), record.revision);
    const withNewAddress = (stored?: ResolvedFile): Uint8Array => {
      if (!hasUnprovenText(stored)) return withText(textOf(stored));
      if (hasUnprovenText(seen) && equalBytes(textOf(stored), textOf(seen))) return toBytes(source);
      throw new DensysError("stale_revision", `gua of ${quote(name)} has just changed; try again`);
    };
    await client.edit(name, "gua", withNewAddress, owner);
    return true;
  }

  #warnOnce(message: string): void {
    if (!this.#warned.has(message)) this.#device.onWarning(message);
    this.#warned.add(message);
  }
}

/** The same address without a proof, as a rotation leaves it, is worth a write. */
function isAt({ address, files }: Resolved, source: string): boolean {
  return address === source && files.gua?.verified === true;
}

/** What follows the address, from its newline on. */
function textOf(gua: ResolvedFile | undefined): Uint8Array {
  return gua ? parseGua(gua.content).rest : NO_BYTES;
}

function hasUnprovenText(gua: ResolvedFile | undefined): boolean {
  return !gua?.verified && !gua?.signedEarlier && textOf(gua).length > 1;
}

function translated({ message }: DensysError): DensysError {
  return new DensysError(
    "wrong_source",
    `the source address is translated on the way to the server, by NAT or by a proxy that it does not trust: ${message.replace(/; send it.*/, "")}`,
  );
}
