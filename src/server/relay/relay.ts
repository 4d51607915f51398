// relay/ lets two devices meet at the server, and carries their stream, over WebSockets. It reads
// only the first message of each. A caller that is not accepted learns nothing about the listener,
// and a slow reader slows its sender instead of filling memory. The rules are in phonebook/relay/.

import { randomBytes } from "node:crypto";
import { type IncomingMessage, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import { WebSocketServer } from "ws";
import {
  type RelayDial,
  RelayEnding,
  type RelayListen,
  type RelayProof,
  RelayRequestSchema,
} from "../../../gen/densys/v1/relay_pb.js";
import type { RelayAllowance } from "../../phonebook/relay/allowance.js";
import { isOwnOrigin, type Whereabouts } from "../../phonebook/relay/origins.js";
import type { Ownership } from "../../phonebook/relay/ownership.js";
import type { Registrations, RelayProcess } from "../../phonebook/relay/registrations.js";
import {
  DensysError,
  isRefusal,
  REASONS,
  type Refusal,
  unavailable,
} from "../../protocol/base/errors.js";
import { type FoldedName, foldName } from "../../protocol/names/name.js";
import { foldService, foldServices } from "../../protocol/relay/service.js";
import {
  CALL_TIMEOUT_MS,
  decode,
  NONCE_BYTES,
  RELAY_PATH,
  WEBSOCKET_OPTIONS,
} from "../../protocol/relay/wire.js";
import type { RelayPurpose } from "../../protocol/signing/channel-proof.js";
import { destroyAfter } from "../base/bind.js";
import { sendText, type Upgrader } from "../base/exchange.js";
import { DISCARD_TIMEOUT_MS, HEADERS_TIMEOUT_MS, RELAY_SWEEP_MS } from "../base/limits.js";
import { Admission, type Services } from "../base/services.js";
import { normalizeAddress } from "../base/source-address.js";
import { HttpListener } from "../http/listener.js";
import { Calls, Listener, type Waiting } from "./calls.js";
import { forward, readForward } from "./hop.js";
import { RelaySocket } from "./socket.js";

const WARNING_INTERVAL_MS = 60_000;

/** A socket from its challenge until its request is granted. */
interface Visitor extends Waiting {
  nonce: Uint8Array;
  /** From now on, the answer is "no answer" after the fixed time, unless it is granted first. */
  awaitAnswer(): void;
}

interface Client extends Visitor {
  source: string;
  whereabouts(): Whereabouts;
}

export class Relay implements Upgrader {
  readonly path = RELAY_PATH;
  readonly #services: Services;
  readonly #registrations: Registrations<Listener>;
  readonly #allowance: RelayAllowance;
  readonly #origins: string[];
  readonly #calls: Calls;
  readonly #sockets = new Set<RelaySocket>();
  readonly #webSockets = new WebSocketServer({
    ...WEBSOCKET_OPTIONS,
    noServer: true,
    clientTracking: false,
  });
  readonly #inner = new HttpListener(
    (_request, response) => sendText(response, 404, "this port is for the phonebook's own servers"),
    undefined,
    () => false,
    undefined,
    { path: RELAY_PATH, upgrade: (...upgrade) => this.#upgradeInner(...upgrade) },
  );
  readonly #warnedAt = new Map<string, number>();
  #sweeper: NodeJS.Timeout | undefined;
  #closed: Promise<unknown> | undefined;
  #unanswered = 0;

  /** `origins` are those that the settings give for this server. */
  constructor(
    services: Services,
    registrations: Registrations<Listener>,
    allowance: RelayAllowance,
    origins: string[],
  ) {
    this.#services = services;
    this.#registrations = registrations;
    this.#allowance = allowance;
    this.#origins = origins;
    this.#calls = new Calls(allowance);
    this.#addMetrics();
  }

  /** Opens the inner address, at which the phonebook's other processes reach this one. */
  async start(host: string | undefined, port: number): Promise<void> {
    const open = async (at: string): Promise<void> =>
      this.#registrations.start(at, await this.#inner.listen([at], port, "DENSYS_RELAY_INNER"));
    if (host || port) await open(host ?? "127.0.0.1");
    else {
      // Even a machine without loopback can relay within each process.
      await open("127.0.0.1")
        .catch(() => open("::1"))
        .catch(() => this.#registrations.start("localhost", 0));
    }
    this.#sweeper = setInterval(() => {
      for (const socket of this.#sockets) socket.sweep();
    }, RELAY_SWEEP_MS).unref();
  }

  /** Tells every client to connect again. Safe to repeat. */
  close(): Promise<unknown> {
    clearInterval(this.#sweeper);
    this.#closed ??= Promise.all([this.#registrations.close(), this.#inner.drain()]);
    for (const socket of this.#sockets) socket.end(RelayEnding.GOING_AWAY);
    return this.#closed;
  }

  async upgrade(request: IncomingMessage, tcp: Socket, head: Buffer): Promise<void> {
    const { sources, telemetry } = this.#services;
    const startedAt = performance.now();
    try {
      const refused = new Admission(this.#services, request, "checks").charge();
      if (refused) await refused;
      if (this.#closed) throw unavailable("the server is stopping");
      const seenAs = { address: sources.of(request), port: sources.portOf(request) };
      const isForwarded = sources.isForwarded(request);
      const release = this.#allowance.openSocket(seenAs.address);
      tcp.once("close", release);
      this.#webSockets.handleUpgrade(request, tcp, head, (ws) => {
        const client = {
          ...this.#challenge(new RelaySocket(ws, tcp), seenAs, release),
          source: seenAs.address,
          whereabouts: () => whereaboutsOf(tcp, this.#origins, isForwarded),
        };
        client.socket.expect((message) => void this.#serve(client, message));
      });
    } catch (error) {
      telemetry.finished("relay", "open", startedAt, error);
      refuseUpgrade(tcp, asRefusal(error));
    }
  }

  #upgradeInner(request: IncomingMessage, tcp: Socket, head: Buffer): void {
    this.#webSockets.handleUpgrade(request, tcp, head, (ws) => {
      const visitor = this.#challenge(new RelaySocket(ws, tcp), {}, () => {});
      visitor.socket.expect((message) => {
        const asked = readForward(message, this.#registrations.self.secret, visitor.nonce);
        if (!asked) return ws.terminate();
        const { token, listenerId, caller, service } = asked;
        try {
          if (token.length > 0) this.#calls.accept(visitor, token);
          else this.#offer(visitor, caller as FoldedName, Number(listenerId), service);
        } catch (error) {
          this.#services.telemetry.finished("relay", "accept", performance.now(), error);
          visitor.socket.refuse(asRefusal(error));
        }
      });
    });
  }

  #track(socket: RelaySocket): void {
    this.#sockets.add(socket);
    socket.onClose(() => this.#sockets.delete(socket));
  }

  #challenge(
    socket: RelaySocket,
    seenAs: { address?: string; port?: number },
    release: () => void,
  ): Visitor {
    const nonce = randomBytes(NONCE_BYTES);
    let deadline: NodeJS.Timeout | undefined = setTimeout(
      () => socket.refuse(unavailable("the request took too long")),
      HEADERS_TIMEOUT_MS,
    );
    this.#track(socket);
    socket.onClose(() => clearTimeout(deadline));
    socket.send({ case: "challenge", value: { nonce, ...seenAs } });
    if (this.#closed) socket.end(RelayEnding.GOING_AWAY);
    return {
      socket,
      nonce,
      awaitAnswer: () => {
        clearTimeout(deadline);
        deadline = setTimeout(() => {
          this.#unanswered++;
          socket.end(RelayEnding.NO_ANSWER);
        }, CALL_TIMEOUT_MS);
      },
      grant: () => {
        clearTimeout(deadline);
        deadline = undefined;
        release();
        socket.send({ case: "ready", value: true });
      },
    };
  }

  async #serve(client: Client, message: Buffer): Promise<void> {
    const startedAt = performance.now();
    const request = decode(RelayRequestSchema, message)?.kind;
    let failure: unknown;
    try {
      if (request?.case === "listen") await this.#listen(client, request.value);
      else if (request?.case === "dial") await this.#dial(client, request.value);
      else if (request?.case === "accept") await this.#accept(client, request.value);
      else
        throw new DensysError(
          "malformed_request",
          "the message is no RelayRequest; send a listen, a dial or an accept",
        );
    } catch (error) {
      failure = error;
      client.socket.refuse(asRefusal(error));
    }
    this.#services.telemetry.finished("relay", request?.case ?? "open", startedAt, failure);
  }

  /** The socket then lasts only as long as the name keeps its keys. */
  async #prove(
    client: Client,
    proof: RelayProof | undefined,
    purpose: RelayPurpose,
  ): Promise<Ownership> {
    const { socket, source, nonce } = client;
    if (!proof) throw new DensysError("malformed_request", "the request has no proof; add one");
    const { origin, signature } = proof;
    if (!isOwnOrigin(origin, client.whereabouts())) {
      this.#warn(
        "the relay refused a client that knows this server by another URL; if that is yours, add it to DENSYS_PUBLIC_URL or DENSYS_RELAY_ORIGINS",
      );
      socket.end(RelayEnding.UNKNOWN_ORIGIN);
      throw new DensysError("wrong_source", "the proof is for another origin");
    }
    const claim = { name: foldName(proof.name), nonce, origin, purpose, signature };
    const ownership = await this.#services.phonebook.proveOwnership(source, claim);
    socket.onClose(ownership.follow(() => socket.end(RelayEnding.NOT_OWNER)));
    return ownership;
  }

  async #listen(client: Client, request: RelayListen): Promise<void> {
    const { socket } = client;
    const services = foldServices(request.services);
    const ownership = await this.#prove(client, request.proof, { services });
    if (!socket.isOpen) return;
    socket.onClose(this.#allowance.listeners.take([ownership.name]));
    socket.onClose(await this.#registrations.add(new Listener(socket, ownership, services)));
    client.grant();
  }

  async #dial(client: Client, request: RelayDial): Promise<void> {
    const [listener, service] = [foldName(request.listener), foldService(request.service)];
    const { name: caller } = await this.#prove(client, request.proof, { listener, service });
    if (!client.socket.isOpen) return;
    // Before anything that depends on the listener, so that the delay does not.
    client.awaitAnswer();
    const found = await this.#registrations.find(listener, service);
    if (!found || !client.socket.isOpen) return;
    if (found.process.id === this.#registrations.self.id)
      this.#offer(client, caller, found.id, service);
    else this.#forward(client, found.process, { caller, service, listenerId: BigInt(found.id) });
  }

  #offer(from: Waiting, caller: FoldedName, listenerId: number, service: string): void {
    const listener = this.#registrations.held(listenerId);
    if (listener)
      this.#calls.offer(from, caller, listener, service, this.#registrations.newToken());
  }

  async #accept(client: Client, token: Uint8Array): Promise<void> {
    const issuer = await this.#registrations.issuerOf(token);
    if (!issuer || issuer === this.#registrations.self) return this.#calls.accept(client, token);
    if (!client.socket.isOpen) return;
    client.awaitAnswer();
    this.#forward(client, issuer, { token });
  }

  #forward(client: Client, to: RelayProcess, request: Parameters<typeof forward>[2]): void {
    forward(client, to, request, {
      onOpen: (socket) => this.#track(socket),
      onFailure: () =>
        this.#warn(
          "the relay cannot reach another server of this phonebook; if that runs on another machine, check its DENSYS_RELAY_INNER_HOST",
        ),
    });
  }

  #warn(warning: string): void {
    const now = performance.now();
    if (now - (this.#warnedAt.get(warning) ?? -WARNING_INTERVAL_MS) < WARNING_INTERVAL_MS) return;
    this.#warnedAt.set(warning, now);
    this.#services.telemetry.log.warn(warning);
  }

  #addMetrics(): void {
    const { telemetry } = this.#services;
    const { listeners, streams, waiting } = this.#allowance;
    const calls = this.#calls;
    telemetry.gauge("densys_relay_listeners", "Listeners at the relay.", () => listeners.taken);
    telemetry.gauge("densys_relay_streams", "Open relayed streams.", () => streams.taken);
    telemetry.gauge(
      "densys_relay_waiting",
      "Relay connections that wait for an answer.",
      () => waiting.taken,
    );
    telemetry.counter(
      "densys_relay_bytes_total",
      "Bytes relayed, in both directions.",
      () => calls.relayedBytes,
    );
    telemetry.counter(
      "densys_relay_throttled_total",
      "Times that a limit on bytes held a stream back.",
      () => calls.throttledFrames,
    );
    telemetry.counter(
      "densys_relay_unanswered_total",
      "Calls that no listener took.",
      () => this.#unanswered,
    );
  }
}

function whereaboutsOf(tcp: Socket, configured: string[], isForwarded: boolean): Whereabouts {
  const address = normalizeAddress(tcp.localAddress ?? "");
  const isSecure = tcp instanceof TLSSocket;
  return {
    configured,
    certificate: isSecure ? tcp.getX509Certificate() : undefined,
    arrivedAt:
      address && !isForwarded && !isSecure ? { address, port: tcp.localPort ?? 0 } : undefined,
  };
}

function asRefusal(error: unknown): Refusal {
  return isRefusal(error) ? error : unavailable("internal error");
}

function refuseUpgrade(tcp: Socket, { reason, message, retryAfterSeconds }: Refusal): void {
  const { status } = REASONS[reason];
  const headers = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
    "Content-Type: text/plain; charset=utf-8",
    `Content-Length: ${Buffer.byteLength(message) + 1}`,
    "Connection: close",
    ...(retryAfterSeconds ? [`Retry-After: ${retryAfterSeconds}`] : []),
  ];
  tcp.end(`${headers.join("\r\n")}\r\n\r\n${message}\n`);
  destroyAfter(tcp, DISCARD_TIMEOUT_MS);
}
