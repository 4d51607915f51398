import { constants } from "node:crypto";
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { createServer, type Server, type TLSSocket } from "node:tls";
import type { Identity } from "../../client/index.js";
import { sleep } from "../../client/net/connection.js";
import { verifySignature } from "../../protocol/base/eddsa.js";
import { DensysError, hasCode, hasReason, messageOf } from "../../protocol/base/errors.js";
import { SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import { type FoldedName, foldName } from "../../protocol/names/name.js";
import { callerProof, listenerProof } from "../../protocol/signing/channel-proof.js";
import { throwawayCertificate } from "./certificate.js";
import { Channel } from "./channel.js";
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
import { isDown, type Owner, type Peer, type PeerOptions, Peers } from "./peers.js";
import { PendingHandshakes } from "./pending-handshakes.js";

/** Anyone can claim an allowed name, and must not use up our share of the phonebook with it. */
const LOOKUP_PAUSE_MS = 250;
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
  /** Takes no more callers. Open channels go on. */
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
  readonly #allowed = new Map<string, () => Promise<Peer>>();
  #nextOwnCheck = 0;

  constructor(name: FoldedName, options: ListenOptions) {
    this.#name = name;
    this.#options = options;
    this.#peers = new Peers(options);
    const own = (): Promise<Identity> => this.#peers.own(name, options.owner);
    this.#identity = typeof options.owner === "function" ? throttle(LOOKUP_PAUSE_MS, own) : own;
    for (const peer of options.allow.map((allowed) => foldName(allowed))) {
      const find = (): Promise<Peer> => this.#peers.find(peer, "key");
      this.#allowed.set(peer, throttle(LOOKUP_PAUSE_MS, find));
    }
  }

  async open(): Promise<Listener> {
    await Promise.all([this.#checkOwn(), this.#pinAllowed()]);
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

  /** So that they can call even if the phonebook goes down first, and a misspelling shows now. */
  async #pinAllowed(): Promise<void> {
    const pin = ([peer, find]: [string, () => Promise<Peer>]): Promise<unknown> =>
      find().catch((error) =>
        this.#peers.warn(`${quote(peer)} cannot call at present: ${messageOf(error)}`),
      );
    await Promise.all([...this.#allowed].map(pin));
  }

  async #checkOwn(): Promise<void> {
    await this.#peers.checkOwn(this.#name, await this.#identity());
  }

  async #receive(socket: TLSSocket): Promise<void> {
    socket.on("error", () => socket.destroy());
    const caller = await this.#admit(socket).catch(() => {
      socket.destroy();
      this.#recheckOwnKey();
    });
    if (!caller || !this.#pending.remove(socket)) return;
    socket.write(Uint8Array.of(VERDICT.admitted));
    this.#options.onChannel(new Channel(linkOver(socket), caller));
  }

  /** The caller's proved name, or nothing if it was refused. Throws if the handshake broke off. */
  async #admit(socket: TLSSocket): Promise<FoldedName | undefined> {
    const { remoteAddress } = socket.setNoDelay(true);
    const exported = exportedBy(socket);
    socket.write(signProof(await this.#identity(), listenerProof(this.#name, exported)));
    const hello = await within(STEP_TIMEOUT_MS, socket, async () => {
      const length = (await readExactly(socket, 1)).readUInt8();
      return readExactly(socket, length + SIGNATURE_BYTES);
    });
    const caller = hello.subarray(0, -SIGNATURE_BYTES).toString() as FoldedName;
    try {
      const find = this.#allowed.get(caller);
      if (!find) throw new Error("that name is not allowed");
      const proof = callerProof(caller, this.#name, exported);
      if (verifySignature((await find()).owner, proof, hello.subarray(-SIGNATURE_BYTES)))
        return caller;
      throw new Error("it does not have that name's present key");
    } catch (error) {
      this.#peers.warn(
        `refused a caller at ${remoteAddress} who claims to be ${quote(caller)}: ${messageOf(error)}`,
      );
      const isTemporary = isDown(error) || hasReason(error, "rate_limited");
      socket.write(Uint8Array.of(isTemporary ? VERDICT.cannotCheck : VERDICT.refused));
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

async function bind(server: Server, { port, host }: ListenOptions): Promise<void> {
  await once(server.listen({ port, host }), "listening").catch((cause) => {
    const why = hasCode(cause, "EADDRINUSE") ? "it is in use" : messageOf(cause);
    throw new Error(`cannot listen on port ${port}: ${why}; choose another port`, { cause });
  });
}

/**
 * Runs `work` one at a time, with a pause between runs. All who ask meanwhile share the next run,
 * so nobody gets an answer that is older than their question.
 */
function throttle<T>(pauseMs: number, work: () => Promise<T>): () => Promise<T> {
  let previous: Promise<unknown> = Promise.resolve();
  let next: Promise<T> | undefined;
  let readyAt = 0;
  const run = async (): Promise<T> => {
    await sleep(Math.max(readyAt - performance.now(), 0));
    next = undefined;
    readyAt = performance.now() + pauseMs;
    return work();
  };
  return () => {
    next ??= previous.then(run, run);
    previous = next;
    return next;
  };
}
