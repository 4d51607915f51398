// An authoritative DNS server for the phonebook: wire/ reads and writes messages, zone/ decides and
// signs the answers, and this file serves them over UDP and TCP. It only reads the phonebook. UDP
// answers are rate-limited, and signing is queued so that it cannot starve other requests.

import { createSocket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { createServer, type Socket } from "node:net";
import ipaddr from "ipaddr.js";
import { RateLimiter } from "../../phonebook/limits/rate-limiter.js";
import { type Bound, bindAll, Connections, listenTcp } from "../base/bind.js";
import {
  DNS_IDLE_TIMEOUT_MS,
  DNS_RESPONSE_ALLOWANCE,
  DNS_SIGNING_SLICE_MS,
  MAX_DNS_ANSWERS_TO_SIGN,
  MAX_DNS_CONNECTIONS,
  MAX_DNS_CONNECTIONS_PER_ADDRESS,
} from "../base/limits.js";
import type { Telemetry } from "../base/telemetry.js";
import {
  encodeReply,
  parseQuery,
  type Query,
  type Question,
  Rcode,
  type Reply,
  truncate,
} from "./wire/message.js";

interface Zone {
  answer(question: Question): Promise<Reply>;
}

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
        // With the queue full, truncate: a real resolver retries over TCP, which cannot be forged.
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

/** Response rate limiting: keeps forged UDP queries from aiming our answers at a victim. */
class ResponseLimiter {
  readonly #limiter = new RateLimiter(DNS_RESPONSE_ALLOWANCE);

  /** Over the limit, half the answers are dropped. The rest send a real resolver on to TCP. */
  filter(address: string, { question }: Query, reply: Reply): Reply | undefined {
    // Errors count as one answer whatever the name, or random names would escape the limit.
    const rcode = reply.isMissing ? Rcode.nameError : reply.rcode;
    const answer =
      rcode === Rcode.ok && typeof question === "object"
        ? `${reply.answers ? question.type : ""} ${question.name.toLowerCase()}`
        : rcode;
    if (this.#limiter.take(`${prefixOf(address)} ${answer}`, 1, performance.now()) === 0)
      return reply;
    return Math.random() < 0.5 ? truncate(reply) : undefined;
  }
}

function prefixOf(address: string): string {
  const bytes = ipaddr.process(address.replace(/%.*/, "")).toByteArray();
  return bytes.slice(0, bytes.length === 4 ? 3 : 7).join();
}

/** Signs in short slices, between which the server does all its other work. */
export class SigningQueue {
  readonly #waiting: (() => void)[] = [];

  get isFull(): boolean {
    return this.#waiting.length >= MAX_DNS_ANSWERS_TO_SIGN;
  }

  add<T>(sign: () => T): Promise<T> {
    return new Promise((resolve, reject) => {
      const length = this.#waiting.push(() => {
        try {
          resolve(sign());
        } catch (error) {
          reject(error);
        }
      });
      if (length === 1) setImmediate(() => this.#runSlice());
    });
  }

  #runSlice(): void {
    const end = performance.now() + DNS_SIGNING_SLICE_MS;
    do this.#waiting.shift()?.();
    while (this.#waiting.length > 0 && performance.now() < end);
    if (this.#waiting.length > 0) setImmediate(() => this.#runSlice());
  }
}
