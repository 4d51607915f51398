import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { createServer, type Server, type TLSSocket, type TlsOptions } from "node:tls";
import type { Identity } from "../../client/index.js";
import { type PublicKey, verifySignature } from "../../protocol/base/eddsa.js";
import { DensysError, hasCode, hasReason, messageOf } from "../../protocol/base/errors.js";
import { SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import { type FoldedName, foldName } from "../../protocol/names/name.js";
import { DEFAULT_SERVICE, foldServices, SSH_SERVICE } from "../../protocol/relay/service.js";
import { callerProof, listenerProof } from "../../protocol/signing/channel-proof.js";
import { type Call, register } from "../relay/link.js";
import { stayRegistered } from "../relay/stay-registered.js";
import { Admission, LOOKUP_PAUSE_MS, TooManyChannels, throttle } from "./admission.js";
import { offerPaths, readMessage } from "./call.js";
import { Channel, type Link } from "./channel.js";
import {
  acceptTls,
  CALL_TLS_OPTIONS,
  checkPort,
  destroyOn,
  exportedBy,
  linkOver,
  onAbort,
  readExactly,
  STEP_TIMEOUT_MS,
  serverOptions,
  signProof,
  TLS_OPTIONS,
  VERDICT,
  within,
} from "./handshake.js";
import { isDown, type Owner, type PeerOptions, Peers } from "./peers.js";
import { PendingHandshakes } from "./pending-handshakes.js";

const OWN_CHECK_PAUSE_MS = 60_000;

export interface ListenOptions extends PeerOptions {
  /** Listens on this TCP port, and never uses the relay. 0 takes any free port. */
  port?: number | undefined;
  /** With a port. The default is every address of the device. */
  host?: string;
  /** The names that may call. */
  allow: string[];
  owner: Owner;
  onChannel(channel: Channel): void;
  /** Closes the listener, or ends the wait for it to start. */
  signal?: AbortSignal | undefined;

  // The rest are for a listener without a port.

  /** The default is the one service "". */
  services?: string[] | undefined;
  /** Lines of ssh public keys, for admitted callers of the service "ssh". */
  hostKeys?: (() => string[] | Promise<string[]>) | undefined;
  /** False keeps to the relay, and callers learn none of your addresses. */
  direct?: boolean | undefined;
  /** Waits for a phonebook that is down at the start. */
  keepTrying?: boolean | undefined;
  /** Told when it becomes reachable, and of each new reason why it is not. */
  onStatus?: ((online: boolean, why?: Error) => void) | undefined;
}

export interface Listener {
  /** 0 if it listens at the relay. */
  readonly port: number;
  /** Resolves after `close`. Rejects if it has to stop, as when another listener replaces it. */
  readonly closed: Promise<void>;
  /**
   * Replaces the names that may call, and ends the channels of those that were removed. If nobody
   * holds some, it rejects, and the others are in force.
   */
  setAllow(names: string[]): Promise<void>;
  /** Takes no more callers. Open channels go on, for as long as their keys stand. */
  close(): void;
}

/** Waits for callers, as the device that has `name`. It resolves once they can reach it. */
export async function listen(name: string, options: ListenOptions): Promise<Listener> {
  const services = foldServices(options.services ?? [DEFAULT_SERVICE]);
  if (options.port !== undefined) checkPort(options.port, 0, services);
  if (!Array.isArray(options.allow) || options.allow.length === 0)
    throw new DensysError("malformed_request", "nobody is allowed; list the names that may call");
  options.signal?.throwIfAborted();
  return new ChannelListener(foldName(name), options).open(services);
}

/** What differs between a caller on a port and one through the relay. */
interface Arrival {
  socket: TLSSocket;
  /** For a warning. */
  from: string;
  /** Reads what follows the caller's proof. False if the relay had announced something else. */
  isAsAnnounced?(caller: FoldedName): Promise<boolean>;
  /** Tells the caller that it is admitted, unless it has been dropped meanwhile. */
  open(caller: FoldedName): Promise<Channel | undefined>;
}

class Misrouted extends Error {}

class ChannelListener {
  readonly #name: FoldedName;
  readonly #options: ListenOptions;
  readonly #peers: Peers;
  readonly #pending = new PendingHandshakes();
  readonly #identity: () => Promise<Identity>;
  readonly #admission: Admission;
  readonly #closing = new AbortController();
  #nextOwnCheck = 0;

  constructor(name: FoldedName, options: ListenOptions) {
    this.#name = name;
    this.#options = options;
    this.#peers = new Peers(options);
    const own = (): Promise<Identity> => this.#peers.own(name, options.owner);
    this.#identity = typeof options.owner === "function" ? throttle(LOOKUP_PAUSE_MS, own) : own;
    this.#admission = new Admission(this.#peers);
  }

  async open(services: string[]): Promise<Listener> {
    const { port, signal } = this.#options;
    const close = (): void => {
      signal?.removeEventListener("abort", close);
      this.#closing.abort();
      this.#pending.clear();
    };
    signal?.addEventListener("abort", close);
    try {
      const opened = await (port === undefined ? this.#register(services) : this.#bind(port));
      signal?.throwIfAborted();
      opened.closed.catch(close);
      return { ...opened, close, setAllow: (names) => this.#admission.allow(names, "refuse") };
    } catch (error) {
      close();
      throw error;
    }
  }

  async #bind(port: number): Promise<Pick<Listener, "port" | "closed">> {
    await Promise.all([this.#checkOwn("warn"), this.#admission.allow(this.#options.allow)]);
    const server = createServer(serverOptions(TLS_OPTIONS));
    server.on("connection", (socket) => this.#pending.add(socket));
    server.on("tlsClientError", (_error, socket) => socket.destroy());
    server.on("secureConnection", (socket) => {
      socket.on("error", () => socket.destroy());
      void this.#receive({
        socket,
        from: `at ${socket.remoteAddress}`,
        open: async (caller) => {
          if (!this.#pending.remove(socket)) return undefined;
          socket.write(Uint8Array.of(VERDICT.admitted));
          return new Channel(linkOver(socket), caller);
        },
      });
    });
    await bind(server, port, this.#options.host);
    server.on("error", (error) => this.#peers.warn(messageOf(error)));
    const closed = new Promise<void>((resolve) =>
      onAbort(this.#closing.signal, () => {
        server.close();
        resolve();
      }),
    );
    return { port: (server.address() as AddressInfo | null)?.port ?? port, closed };
  }

  async #register(services: string[]): Promise<Pick<Listener, "port" | "closed">> {
    const { server, allow, owner, keepTrying = false, onStatus } = this.#options;
    const tls = serverOptions(CALL_TLS_OPTIONS);
    const onCall = (call: Call): void => void this.#answer(call, tls);
    let isChecked = false;
    let onOnline!: () => void;
    const online = new Promise<void>((resolve) => {
      onOnline = resolve;
    });
    const closed = stayRegistered({
      keepTrying,
      hasOtherKeys: typeof owner === "function",
      signal: this.#closing.signal,
      register: async (signal) => {
        // First, so that a mistake does not replace a listener that works.
        if (!isChecked) {
          await this.#checkOwn("throw");
          await this.#admission.allow(allow, "refuse");
          isChecked = true;
        }
        const identity = await this.#identity();
        return register({ server, name: this.#name, identity, services, onCall, signal });
      },
      onStatus: (isOnline, why) => {
        if (isOnline) onOnline();
        onStatus?.(isOnline, why);
      },
    });
    await Promise.race([online, closed]);
    return { port: 0, closed };
  }

  async #answer(call: Call, tls: TlsOptions): Promise<void> {
    const { service } = call;
    if (!this.#admission.allows(call.caller) || this.#closing.signal.aborted) return;
    const dropped = new AbortController();
    const pending = { destroy: () => dropped.abort() };
    this.#pending.addCall(pending, call.caller);
    const secure = async (): Promise<Arrival> => {
      const stream = await call.accept();
      destroyOn(dropped.signal, stream);
      const socket = await acceptTls(stream, tls);
      let direct = false;
      return {
        socket,
        from: "through the relay",
        isAsAnnounced: async (caller) => {
          const request = await readMessage(socket);
          direct = request.direct === true && (this.#options.direct ?? true);
          return request.service === service && caller === call.caller;
        },
        open: async (caller) => {
          const hostKeys = service === SSH_SERVICE ? await this.#hostKeys() : [];
          socket.write(Uint8Array.of(VERDICT.admitted));
          const link = await offerPaths({ stream, relayed: socket, direct }, hostKeys, tls).catch(
            () => {},
          );
          if (link && this.#pending.removeCall(pending))
            return new Channel(link, caller, { service });
          (link?.transport ?? socket).destroy();
          return undefined;
        },
      };
    };
    try {
      const arrival = await secure().catch(() => {});
      if (arrival) await this.#receive(arrival);
    } finally {
      this.#pending.removeCall(pending);
    }
  }

  async #hostKeys(): Promise<string[]> {
    try {
      return (await this.#options.hostKeys?.()) ?? [];
    } catch (error) {
      this.#peers.warn(messageOf(error));
      return [];
    }
  }

  async #checkOwn(ifDown: "warn" | "throw"): Promise<void> {
    await this.#peers.checkOwn(this.#name, await this.#identity(), ifDown);
  }

  async #receive(arrival: Arrival): Promise<void> {
    const channel = await this.#admit(arrival).catch(() => {
      arrival.socket.destroy();
      this.#recheckOwnKey();
    });
    if (channel) this.#options.onChannel(channel);
  }

  /** Gives nothing if the caller was refused. Throws if the handshake broke off. */
  async #admit({ socket, from, isAsAnnounced, open }: Arrival): Promise<Channel | undefined> {
    const exported = exportedBy(socket);
    const link = linkOver(socket);
    socket.write(signProof(await this.#identity(), listenerProof(this.#name, exported)));
    const hello = await within(STEP_TIMEOUT_MS, socket, async () => {
      const length = (await readExactly(socket, 1)).readUInt8();
      return readExactly(socket, length + SIGNATURE_BYTES);
    });
    const caller = hello.subarray(0, -SIGNATURE_BYTES).toString() as FoldedName;
    const isProvedBy = (owner: PublicKey): boolean =>
      verifySignature(
        owner,
        callerProof(caller, this.#name, exported),
        hello.subarray(-SIGNATURE_BYTES),
      );
    const isMisrouted = isAsAnnounced && !(await isAsAnnounced(caller));
    try {
      if (isMisrouted) throw new Misrouted("the relay announced another caller or service");
      return await this.#admission.admit(caller, isProvedBy, () => open(caller));
    } catch (error) {
      this.#peers.warn(
        `refused a caller ${from} who claims to be ${quote(caller)}: ${messageOf(error)}`,
      );
      socket.write(Uint8Array.of(verdictOn(error, link)));
      socket.destroySoon();
      return undefined;
    }
  }

  /** Callers hang up on a listener whose key was replaced elsewhere. Its user should hear why. */
  #recheckOwnKey(): void {
    if (performance.now() < this.#nextOwnCheck) return;
    this.#nextOwnCheck = performance.now() + OWN_CHECK_PAUSE_MS;
    this.#checkOwn("warn").catch((error) =>
      this.#peers.warn(`cannot prove to be ${quote(this.#name)}: ${messageOf(error)}`),
    );
  }
}

function verdictOn(refusal: unknown, { version }: Link): number {
  if (refusal instanceof Misrouted) return VERDICT.misrouted;
  // A caller of version 1 knows no "busy", but is at least told to try again later.
  if (refusal instanceof TooManyChannels) return version === 1 ? VERDICT.cannotCheck : VERDICT.busy;
  return isDown(refusal) || hasReason(refusal, "rate_limited")
    ? VERDICT.cannotCheck
    : VERDICT.refused;
}

async function bind(server: Server, port: number, host: string | undefined): Promise<void> {
  await once(server.listen({ port, host }), "listening").catch((cause) => {
    const why = hasCode(cause, "EADDRINUSE") ? "it is in use" : messageOf(cause);
    throw new Error(`cannot listen on port ${port}: ${why}; choose another port`, { cause });
  });
}
