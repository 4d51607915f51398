import { constants } from "node:crypto";
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { createServer, type Server, type TLSSocket } from "node:tls";
import type { Identity } from "../../client/index.js";
import { type PublicKey, verifySignature } from "../../protocol/base/eddsa.js";
import { DensysError, hasCode, hasReason, messageOf } from "../../protocol/base/errors.js";
import { SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import { type FoldedName, foldName } from "../../protocol/names/name.js";
import { callerProof, listenerProof } from "../../protocol/signing/channel-proof.js";
import { Admission, LOOKUP_PAUSE_MS, TooManyChannels, throttle } from "./admission.js";
import { throwawayCertificate } from "./certificate.js";
import { Channel, type Link } from "./channel.js";
import {
  checkPort,
  exportedBy,
  linkOver,
  readExactly,
  STEP_TIMEOUT_MS,
  signProof,
  TLS_OPTIONS,
  VERDICT,
  within,
} from "./handshake.js";
import { isDown, type Owner, type PeerOptions, Peers } from "./peers.js";
import { PendingHandshakes } from "./pending-handshakes.js";

const OWN_CHECK_PAUSE_MS = 60_000;

export interface ListenOptions extends PeerOptions {
  /** 0 takes any free port. */
  port: number;
  /** The default is every address of the device. */
  host?: string;
  /** The names that may call. */
  allow: string[];
  owner: Owner;
  onChannel(channel: Channel): void;
}

export interface Listener {
  readonly port: number;
  /** Takes no more callers. Open channels go on, for as long as their keys stand. */
  close(): void;
}

/** Waits for callers, as the device that has `name`. */
export async function listen(name: string, options: ListenOptions): Promise<Listener> {
  checkPort(options.port, 0);
  if (!Array.isArray(options.allow) || options.allow.length === 0)
    throw new DensysError("malformed_request", "nobody is allowed; list the names that may call");
  return new ChannelListener(foldName(name), options).open();
}

class ChannelListener {
  readonly #name: FoldedName;
  readonly #options: ListenOptions;
  readonly #peers: Peers;
  readonly #pending = new PendingHandshakes();
  readonly #identity: () => Promise<Identity>;
  readonly #admission: Admission;
  #nextOwnCheck = 0;

  constructor(name: FoldedName, options: ListenOptions) {
    this.#name = name;
    this.#options = options;
    this.#peers = new Peers(options);
    const own = (): Promise<Identity> => this.#peers.own(name, options.owner);
    this.#identity = typeof options.owner === "function" ? throttle(LOOKUP_PAUSE_MS, own) : own;
    this.#admission = new Admission(this.#peers);
  }

  async open(): Promise<Listener> {
    await Promise.all([this.#checkOwn(), this.#admission.allow(this.#options.allow)]);
    const server = createServer({
      ...TLS_OPTIONS,
      ...throwawayCertificate(),
      // Node keeps no sessions, so without tickets none can be resumed.
      secureOptions: constants.SSL_OP_NO_TICKET,
      handshakeTimeout: STEP_TIMEOUT_MS,
    });
    server.on("connection", (socket) => this.#pending.add(socket));
    server.on("tlsClientError", (_error, socket) => socket.destroy());
    server.on("secureConnection", (socket) => void this.#receive(socket));
    await bind(server, this.#options);
    server.on("error", (error) => this.#peers.warn(messageOf(error)));
    return {
      port: (server.address() as AddressInfo).port,
      close: () => {
        server.close();
        this.#pending.clear();
      },
    };
  }

  async #checkOwn(): Promise<void> {
    await this.#peers.checkOwn(this.#name, await this.#identity());
  }

  async #receive(socket: TLSSocket): Promise<void> {
    socket.on("error", () => socket.destroy());
    const channel = await this.#admit(socket).catch(() => {
      socket.destroy();
      this.#recheckOwnKey();
    });
    if (channel) this.#options.onChannel(channel);
  }

  /** Gives nothing if the caller was refused. Throws if the handshake broke off. */
  async #admit(socket: TLSSocket): Promise<Channel | undefined> {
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
    try {
      return await this.#admission.admit(caller, isProvedBy, () => {
        if (!this.#pending.remove(socket)) return undefined;
        socket.write(Uint8Array.of(VERDICT.admitted));
        return new Channel(link, caller);
      });
    } catch (error) {
      this.#peers.warn(
        `refused a caller at ${link.remoteAddress} who claims to be ${quote(caller)}: ${messageOf(error)}`,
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
    this.#checkOwn().catch((error) =>
      this.#peers.warn(`cannot prove to be ${quote(this.#name)}: ${messageOf(error)}`),
    );
  }
}

function verdictOn(refusal: unknown, { version }: Link): number {
  // A caller of version 1 knows no "busy", but is at least told to try again later.
  if (refusal instanceof TooManyChannels) return version === 1 ? VERDICT.cannotCheck : VERDICT.busy;
  return isDown(refusal) || hasReason(refusal, "rate_limited")
    ? VERDICT.cannotCheck
    : VERDICT.refused;
}

async function bind(server: Server, { port, host }: ListenOptions): Promise<void> {
  await once(server.listen({ port, host }), "listening").catch((cause) => {
    const why = hasCode(cause, "EADDRINUSE") ? "it is in use" : messageOf(cause);
    throw new Error(`cannot listen on port ${port}: ${why}; choose another port`, { cause });
  });
}
