import type { Socket } from "node:net";
import ipaddr from "ipaddr.js";
import { HANDSHAKE_MS } from "./handshake.js";

export const MAX_UNPROVEN_CALLERS = 256;

interface Closable {
  destroy(): void;
}

interface Waiting {
  connection: Closable;
  /** What a flood would have in common. */
  source: string;
  timer: NodeJS.Timeout;
}

/** Connections that have not authenticated yet, oldest first, bounded in number and in time. */
export class PendingHandshakes {
  readonly #waiting = new Map<unknown, Waiting>();

  add(socket: Socket): void {
    if (!socket.remoteAddress) {
      socket.destroy();
      return;
    }
    const key = keyOf(socket);
    this.#add(key, socket, networkOf(socket.remoteAddress));
    socket.once("close", () => {
      if (this.#waiting.get(key)?.connection === socket) this.#remove(key);
    });
  }

  /** Takes the TLS socket that wraps an added one. False if that was dropped meanwhile. */
  remove(socket: Socket): boolean {
    return !socket.destroyed && this.#remove(keyOf(socket));
  }

  /** A relayed call has no address, so it counts toward the name that the relay gives. */
  addCall(call: Closable, caller: string): void {
    this.#add(call, call, caller);
  }

  removeCall(call: Closable): boolean {
    return this.#remove(call);
  }

  clear(): void {
    for (const key of this.#waiting.keys()) this.#drop(key);
  }

  #add(key: unknown, connection: Closable, source: string): void {
    this.#drop(key);
    const timer = setTimeout(() => this.#drop(key), HANDSHAKE_MS);
    this.#waiting.set(key, { connection, source, timer });
    if (this.#waiting.size > MAX_UNPROVEN_CALLERS) this.#evictOne();
  }

  #remove(key: unknown): boolean {
    clearTimeout(this.#waiting.get(key)?.timer);
    return this.#waiting.delete(key);
  }

  #drop(key: unknown): void {
    this.#waiting.get(key)?.connection.destroy();
    this.#remove(key);
  }

  /** The source with the most callers loses its oldest, so a flood crowds out only itself. */
  #evictOne(): void {
    const counts = new Map<string, number>();
    for (const { source } of this.#waiting.values())
      counts.set(source, (counts.get(source) ?? 0) + 1);
    const most = Math.max(...counts.values());
    this.#drop([...this.#waiting].find(([, { source }]) => counts.get(source) === most)?.[0]);
  }
}

function keyOf({ remoteAddress, remotePort, localAddress }: Socket): string {
  return `${remoteAddress} ${remotePort} ${localAddress}`;
}

/** An IPv4 address, or an IPv6 /64. */
function networkOf(address: string): string {
  const bytes = ipaddr.process(address.replace(/%.*/, "")).toByteArray();
  return bytes.slice(0, 8).join();
}
