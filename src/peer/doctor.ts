// Finds out what this network allows, and why a peer cannot be reached. It changes nothing but pins.

import { randomBytes } from "node:crypto";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { connect as connectTcp } from "node:net";
import { Densys, type Identity } from "../client/index.js";
import { baseUrlOf } from "../client/net/connection.js";
import { DensysError, hasReason, messageOf } from "../protocol/base/errors.js";
import { nameArgument, quote, shellWord } from "../protocol/base/text.js";
import { EPOCH_INTERVAL_MS } from "../protocol/log/entry.js";
import { foldName } from "../protocol/names/name.js";
import { formatSshKey } from "../protocol/records/ssh-host-keys.js";
import { DEFAULT_SERVICE, foldService, SSH_SERVICE } from "../protocol/relay/service.js";
import { connect } from "./channel/connect.js";
import type { Owner, PeerOptions } from "./channel/peers.js";
import { type Location, locate } from "./locate.js";
import { ANY_FAMILY } from "./net/any-family.js";
import { portOf } from "./net/dial-server.js";
import { bareHostOf, proxyFor } from "./net/proxy.js";
import { ask, type RelayConnection } from "./relay/connection.js";
import { dial, register } from "./relay/link.js";

const PROBE_MS = 5000;
/** Well short of the age at which a reader refuses an epoch, which is this old at times anyway. */
const MAX_SKEW_MS = EPOCH_INTERVAL_MS;

export interface DoctorOptions extends PeerOptions {
  /** Your name and key. Without them, nothing is checked that takes a name. */
  as?: string | undefined;
  owner?: Owner | undefined;
  peer?: string | undefined;
  /** The default is to ask for both "" and "ssh". */
  service?: string | undefined;
  /** Puts an error into words. The default is its message. */
  describe?(error: unknown): string;
}

export interface Finding {
  check: "proxy" | "ipv6" | "ipv4" | "server" | "clock" | "relay" | "nat" | "name" | "peer";
  /** A note is a limit that devices can work with. */
  status: "ok" | "note" | "problem";
  message: string;
  /** What to do. All but "ok" have it. */
  advice?: string;
}

export interface Diagnosis {
  /** Whether no finding is a problem. */
  ok: boolean;
  findings: Finding[];
}

export async function doctor(options: DoctorOptions): Promise<Diagnosis> {
  for (const name of [options.as, options.peer]) if (name !== undefined) foldName(name);
  foldService(options.service ?? DEFAULT_SERVICE);
  const checks = new Checks(options);
  await checks.run();
  const { findings } = checks;
  return { ok: findings.every(({ status }) => status !== "problem"), findings };
}

/** Each step is left out if one that it needs has failed, so that one cause gives one problem. */
class Checks {
  readonly findings: Finding[] = [];
  readonly #options: DoctorOptions;
  readonly #server: string;
  readonly #client: Densys;
  readonly #describe: (error: unknown) => string;

  constructor({ pins = new Map(), ...options }: DoctorOptions) {
    this.#options = { ...options, pins };
    this.#server = baseUrlOf(options.server);
    this.#client = new Densys({ retries: 0, timeoutMs: PROBE_MS, ...this.#options });
    this.#describe = options.describe ?? messageOf;
  }

  async run(): Promise<void> {
    if (!(await this.#checkNetwork()) || !(await this.#checkServer())) return;
    const hasRelay = await this.#checkRelay();
    const identity = await this.#checkName(hasRelay);
    const { peer } = this.#options;
    if (peer !== undefined) await this.#checkPeer(peer, hasRelay ? identity : undefined);
  }

  async #checkNetwork(): Promise<boolean> {
    const url = new URL(this.#server);
    try {
      const proxy = proxyFor(url);
      if (proxy) {
        const message = `the server is reached through ${proxy.origin}, as ${proxy.variable} says`;
        const advice = `channels may be relayed; if you need no proxy, add ${url.hostname} to NO_PROXY`;
        return this.#note("proxy", message, advice);
      }
    } catch (error) {
      return this.#problem("proxy", messageOf(error), "correct that variable, or unset it");
    }
    this.#ok("proxy", "none is used");
    const host = bareHostOf(url);
    const addresses = await lookup(host, { ...ANY_FAMILY, all: true }).catch((error) => {
      const advice = "check the server's URL, and this device's connection and DNS";
      this.#problem("server", `cannot look up ${host}: ${messageOf(error)}`, advice);
    });
    if (!addresses) return false;
    const tryFamily = async (family: 4 | 6): Promise<Finding> => {
      const check = `ipv${family}` as const;
      const ofFamily = addresses.filter((one) => one.family === family);
      if (ofFamily.length === 0) {
        const message = `not tested, as the server has no IPv${family} address`;
        const advice = `devices with only IPv${family} need the server to have one`;
        return { check, status: "note", message, advice };
      }
      return Promise.any(ofFamily.map(({ address }) => sourceOfDial(address, portOf(url)))).then(
        (source) => ({ check, status: "ok", message: `reaches the server, from ${source}` }),
        ({ errors }: AggregateError) => ({
          check,
          status: "note",
          message: `does not reach the server: ${messageOf(errors[0])}`,
          advice:
            family === 6
              ? "channels work over IPv4 too; announce and --port need a network with IPv6"
              : "channels work over IPv6 too; those to a device with only IPv4 are relayed",
        }),
      );
    };
    this.findings.push(...(await Promise.all([tryFamily(6), tryFamily(4)])));
    return true;
  }

  async #checkServer(): Promise<boolean> {
    const start = performance.now();
    let response: Response;
    try {
      const signal = AbortSignal.timeout(PROBE_MS);
      response = await fetch(`${this.#server}/readyz`, { signal, redirect: "manual" });
      await response.body?.cancel();
    } catch (error) {
      const why = messageOf((error as Error).cause ?? error);
      const advice = "check the URL, that the server is up, and that no firewall is in the way";
      return this.#problem("server", `cannot reach ${this.#server}: ${why}`, advice);
    }
    const { status, headers } = response;
    // A reverse proxy may keep this path to itself.
    if (status >= 500) {
      const message = `${this.#server} is not ready (status ${status})`;
      return this.#problem("server", message, "try again later, or tell its operator");
    }
    const answer = `${this.#server} answers in ${Math.round(performance.now() - start)} ms`;
    if (response.ok) this.#ok("server", answer);
    else
      this.#note("server", `${answer}, with the status ${status}`, "check that the URL is right");
    this.#checkClock(Date.now() - Date.parse(headers.get("date") ?? ""));
    return true;
  }

  #checkClock(aheadMs: number): boolean {
    const advice = "turn on time synchronisation here; if this clock is right, tell the operator";
    if (Number.isNaN(aheadMs)) return this.#note("clock", "the server gives no time", advice);
    const seconds = Math.ceil(Math.abs(aheadMs) / 1000);
    if (Math.abs(aheadMs) < MAX_SKEW_MS)
      return this.#ok("clock", `within ${seconds} s of the server's`);
    const message = `${Math.round(seconds / 60)} minutes ${aheadMs > 0 ? "ahead of" : "behind"} the server's, so its log may not count as current`;
    return this.#problem("clock", message, advice);
  }

  async #checkRelay(): Promise<boolean> {
    let greeted: RelayConnection | undefined;
    const failure = await ask({
      server: this.#server,
      signal: undefined,
      noAnswer: "",
      onReady: () => {},
      // The server's challenge says all that is wanted, and takes no name.
      request(_nonce, _origin, connection) {
        greeted = connection;
        throw connection.lost("there is nothing to ask");
      },
    }).catch((error) => error);
    if (!greeted) {
      const advice = hasReason(failure, "no_relay")
        ? "ask the operator; until then, use --port and published addresses"
        : "a firewall or proxy may block WebSockets; try again, or on another network";
      return this.#problem("relay", messageOf(failure), advice);
    }
    this.#ok("relay", "a WebSocket reaches it");
    const { local, seenAs } = greeted;
    if (!local) return true;
    if (local.address === seenAs.address) return this.#ok("nat", `none, at ${local.address}`);
    const keepsPorts = seenAs.port === local.port;
    const ports = seenAs.port === 0 ? "" : ` and ${keepsPorts ? "the same" : "another"} port`;
    return this.#note(
      "nat",
      `this device is at ${local.address}, and the server sees ${seenAs.address}${ports}`,
      `channels ${keepsPorts ? "can often go direct" : "may be relayed"}; IPv6 at both ends helps`,
    );
  }

  async #checkName(hasRelay: boolean): Promise<Identity | undefined> {
    const { as: name, owner, peer } = this.#options;
    if (name === undefined || !owner) {
      const advice = "a call takes a name: provision one, or choose one with --as";
      if (peer === undefined) this.#note("name", "none was checked", advice);
      else this.#problem("name", "there is none to call as", advice);
      return undefined;
    }
    try {
      const client = this.#client;
      const identity =
        typeof owner === "function" ? await client.ownerAmong(name, await owner()) : owner;
      const { logged } = await client.resolveOwn(name, identity);
      if (hasRelay) {
        // Under a label of its own, so that it replaces no listener.
        const services = [`doctor-${randomBytes(8).toString("hex")}`];
        const server = this.#server;
        (await register({ server, name, identity, services, onCall: () => {} })).close();
      }
      this.#ok("name", `the key here owns ${quote(name)}${logged ? ", as the log shows" : ""}`);
      return identity;
    } catch (error) {
      if (hasReason(error, "no_relay")) {
        this.#problem("relay", this.#describe(error), "until then, use --port");
        return undefined;
      }
      const advice = `if its keys were changed, see how: densys history ${nameArgument(name)}`;
      this.#problem("name", this.#describe(error), advice);
      return undefined;
    }
  }

  async #checkPeer(peer: string, identity: Identity | undefined): Promise<unknown> {
    let location: Location | undefined;
    try {
      location = await locate(this.#client, peer);
      this.#ok("peer", `${quote(peer)} has announced ${location.address}`);
    } catch (error) {
      if (!hasReason(error, "file_not_found")) {
        const advice = hasReason(error, "name_not_found")
          ? "check the spelling, and that both devices use this server"
          : `look closer with: densys resolve ${nameArgument(peer)}`;
        return this.#problem("peer", this.#describe(error), advice);
      }
      this.#ok("peer", `${quote(peer)} exists, and has announced no address`);
    }
    const { as: name, service: wanted } = this.#options;
    if (!identity || name === undefined) return;
    const labels = wanted === undefined ? [DEFAULT_SERVICE, SSH_SERVICE] : [foldService(wanted)];
    const call = (service: string): Promise<boolean> =>
      (service === SSH_SERVICE
        ? this.#callSshd(peer, name, identity, location)
        : this.#ring(peer, name, identity, service)
      ).catch(
        (error) =>
          !hasReason(error, "no_answer") &&
          !this.#problem("peer", this.#describe(error), "run densys doctor on that device too"),
      );
    if ((await Promise.all(labels.map(call))).includes(true)) return;
    const asked = wanted ? `the service ${wanted}` : "a plain call or ssh";
    return this.#problem(
      "peer",
      `${quote(peer)} does not answer ${asked}: it is offline, does not offer that, or does not allow ${quote(name)}`,
      `on that device, run densys up or densys listen with --allow ${shellWord(name)}${wanted ? "" : "; to ask for another service, give --service"}`,
    );
  }

  /** Hangs up before the handshake, since a listener may serve only one caller. */
  async #ring(peer: string, name: string, identity: Identity, service: string): Promise<boolean> {
    (await dial({ server: this.#server, name, identity, listener: peer, service })).destroy();
    const what = service ? `to ${service}` : "with no service";
    return this.#ok("peer", `the relay says that ${quote(peer)} takes your calls ${what}`);
  }

  async #callSshd(
    peer: string,
    as: string,
    owner: Identity,
    location?: Location,
  ): Promise<boolean> {
    const channel = await connect(peer, { ...this.#options, as, owner, service: SSH_SERVICE });
    await once(channel.end().resume(), "close").catch(() => {});
    const message = `${quote(peer)} has proved its name, and its channel for ssh is ${channel.path}`;
    if (channel.path === "direct") this.#ok("peer", message);
    else this.#note("peer", message, "that is slower; IPv6 at both ends helps it go direct");
    const published = (location?.hostKeys ?? []).map(formatSshKey);
    if (published.length === 0 && channel.hostKeys.length === 0)
      this.#problem("peer", "it gives no ssh host key", "on that device, run densys up with --ssh");
    else if (
      published.length > 0 &&
      channel.hostKeys.length > 0 &&
      !published.some((key) => channel.hostKeys.includes(key))
    ) {
      this.#problem(
        "peer",
        "its published host keys, which ssh goes by, are not those of its sshd",
        `on that device, announce with --ssh, or run: densys delete ${nameArgument(peer)} gua`,
      );
    }
    return true;
  }

  #ok(check: Finding["check"], message: string): true {
    this.findings.push({ check, status: "ok", message });
    return true;
  }

  #note(check: Finding["check"], message: string, advice: string): true {
    this.findings.push({ check, status: "note", message, advice });
    return true;
  }

  #problem(check: Finding["check"], message: string, advice: string): false {
    this.findings.push({ check, status: "problem", message, advice });
    return false;
  }
}

/** The address from which a TCP connection opens. */
async function sourceOfDial(host: string, port: number): Promise<string | undefined> {
  const socket = connectTcp({ host, port, timeout: PROBE_MS });
  socket.on("timeout", () => socket.destroy(new DensysError("unreachable", "no answer")));
  try {
    await once(socket, "connect");
    return socket.localAddress;
  } finally {
    socket.destroy();
  }
}
