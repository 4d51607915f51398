import type { Socket } from "node:net";
import ipaddr from "ipaddr.js";
import { HANDSHAKE_MS } from "./handshake.js";

export const MAX_UNPROVEN_CALLERS = 256;

interface Waiting {
  socket: Socket;
  network: string;
  timer: NodeJS.Timeout;
}

/** Connections that have not authenticated yet, oldest first, bounded in number and in time. */
export class PendingHandshakes {
  readonly #waiting = new Map<string, Waiting>();

  add(socket: Socket): void {
    if (!socket.remoteAddress) {
      socket.destroy();
      return;
    }
    const key = keyOf(socket);
    const timer = setTimeout(() => socket.destroy(), HANDSHAKE_MS);
    this.#waiting.set(key, { socket, network: networkOf(socket.remoteAddress), timer });
    socket.once("close", () => {
      clearTimeout(timer);
      if (this.#waiting.get(key)?.socket === socket) this.#waiting.delete(key);
    });
    if (this.#waiting.size > MAX_UNPROVEN_CALLERS) this.#evictOne();
  }

  /** Takes the TLS socket that wraps an added one. False if that was dropped meanwhile. */
  remove(socket: Socket): boolean {
    if (socket.destroyed) return false;
    clearTimeout(this.#waiting.get(keyOf(socket))?.timer);
    return this.#waiting.delete(keyOf(socket));
  }

  clear(): void {
    for (const { socket } of this.#waiting.values()) socket.destroy();
    this.#waiting.clear();
  }

  /** The network with the most callers loses its oldest, so a flood crowds out only itself. */
  #evictOne(): void {
    const counts = new Map<string, number>();
    for (const { network } of this.#waiting.values())
      counts.set(network, (counts.get(network) ?? 0) + 1);
    const most = Math.max(...counts.values());
    for (const [key, { socket, network }] of this.#waiting) {
      if (counts.get(network) !== most) continue;
      this.#waiting.delete(key);
      socket.destroy();
      return;
    }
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
