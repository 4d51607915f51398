import { createSocket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { createServer, type Socket } from "node:net";
import { type Bound, bindAll, Connections, listenTcp } from "../bind.js";
import {
  DNS_IDLE_TIMEOUT_MS,
  MAX_DNS_CONNECTIONS,
  MAX_DNS_CONNECTIONS_PER_ADDRESS,
} from "../limits.js";
import type { Telemetry } from "../telemetry.js";
import { SigningQueue } from "./dnssec/signing-queue.js";
import {
  encodeReply,
  parseQuery,
  type Query,
  type Question,
  Rcode,
  type Reply,
  truncate,
} from "./message.js";
import { ResponseLimiter } from "./response-limiter.js";

interface Zone {
  answer(question: Question): Promise<Reply>;
}

/** Serves a zone on UDP and TCP. */
export class DnsListener {
  readonly #zone: Zone;
  readonly #telemetry: Telemetry;
  readonly #limiter: ResponseLimiter | undefined;
  readonly #connections: Connections;
  readonly #signing = new SigningQueue();

  constructor(zone: Zone, telemetry: Telemetry, rateLimit: boolean) {
    this.#zone = zone;
    this.#telemetry = telemetry;
    this.#limiter = rateLimit ? new ResponseLimiter() : undefined;
    const perAddress = rateLimit ? MAX_DNS_CONNECTIONS_PER_ADDRESS : MAX_DNS_CONNECTIONS;
    this.#connections = new Connections(MAX_DNS_CONNECTIONS, () => perAddress);
  }

  async listen(hosts: string[], port: number): Promise<Bound> {
    const accept = (socket: Socket): void => {
      if (this.#connections.admit(socket)) this.#serveTcp(socket).catch(() => socket.destroy());
    };
    const options = { noDelay: true, allowHalfOpen: true };
    const bound = await bindAll({ hosts, port, setting: "DENSYS_DNS" }, [
      (host, chosen) => listenTcp(createServer(options, accept), host, chosen),
      (host, chosen) => this.#listenUdp(host, chosen),
    ]);
    const close = (): void => {
      bound.close();
      this.#connections.destroyAll();
    };
    return { port: bound.port, close };
  }

  async #listenUdp(host: string, port: number): Promise<Bound> {
    const { address, family } = await lookup(host);
    const socket = createSocket({
      type: family === 6 ? "udp6" : "udp4",
      // Every address is numeric already, and the default costs a tick for each answer.
      lookup: (numeric, _options, found) => found(null, numeric, family),
    });
    let open = true;
    socket.on("message", async (packet, peer) => {
      try {
        const query = parseQuery(packet);
        if (!query || peer.port === 0) return;
        const full = await this.#answer(query);
        let reply = this.#limiter ? this.#limiter.filter(peer.address, query, full) : full;
        // A real resolver comes back over TCP, where its address cannot be forged.
        if (reply?.sign)
          reply = this.#signing.isFull ? truncate(reply) : await this.#signing.add(reply.sign);
        if (reply && open) socket.send(encodeReply(query, reply, "udp"), peer.port, peer.address);
      } catch (error) {
        this.#telemetry.bug(error);
      }
    });
    await new Promise<void>((resolve, reject) =>
      socket.on("error", reject).bind(port, address, resolve),
    );
    const close = (): void => {
      open = false;
      socket.close();
    };
    return { port, close };
  }

  /** One query at a time, each written out before the next is read, so nothing piles up. */
  async #serveTcp(socket: Socket): Promise<void> {
    const timer = setTimeout(() => socket.destroy(), DNS_IDLE_TIMEOUT_MS);
    socket.once("close", () => clearTimeout(timer));
    for await (const packet of framesOf(socket)) {
      const query = parseQuery(packet);
      if (!query) break;
      timer.refresh();
      const draft = await this.#answer(query);
      const reply = encodeReply(
        query,
        draft.sign ? await this.#signing.add(draft.sign) : draft,
        "tcp",
      );
      const frame = Buffer.concat([Uint8Array.of(reply.length >> 8, reply.length & 0xff), reply]);
      await new Promise((written) => socket.write(frame, written));
    }
    // Unread bytes would hide the caller's own close.
    socket.end().resume();
  }

  async #answer({ question }: Query): Promise<Reply> {
    if (typeof question === "number") return { rcode: question };
    const startedAt = performance.now();
    try {
      const reply = await this.#zone.answer(question);
      this.#telemetry.finished("dns", "query", startedAt);
      return reply;
    } catch (error) {
      this.#telemetry.finished("dns", "query", startedAt, error);
      return { rcode: Rcode.serverFailure };
    }
  }
}

/** Over TCP, each message follows its length in two bytes. */
async function* framesOf(socket: Socket): AsyncGenerator<Buffer> {
  let pending: Buffer = Buffer.alloc(0);
  const frameEnd = (): number => 2 + (pending.length < 2 ? 0 : pending.readUInt16BE(0));
  // Without this the socket would be destroyed at its end, with answers still to be written.
  for await (const chunk of socket.iterator({ destroyOnReturn: false })) {
    pending = Buffer.concat([pending, chunk]);
    for (let end = frameEnd(); end <= pending.length; end = frameEnd()) {
      yield pending.subarray(2, end);
      pending = pending.subarray(end);
    }
  }
}
