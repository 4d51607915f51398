// Opens ports and limits connections, for HTTP and DNS alike.

import type { AddressInfo, Server, Socket } from "node:net";
import { networkOf, Tally } from "../../phonebook/limits/rate-limiter.js";
import { messageOf } from "../../protocol/base/errors.js";
import { normalizeAddress } from "./source-address.js";

export const LOOPBACK = ["127.0.0.1", "::1"];

export interface Bound {
  port: number;
  close(): void;
}

/** Opens one port on every host, or on none. Port 0 finds one that is free on all of them. */
export async function bindAll(
  { hosts, port, setting }: { hosts: string[]; port: number; setting: string },
  openers: ((host: string, port: number) => Promise<Bound>)[],
): Promise<Bound> {
  const opened: Bound[] = [];
  const close = (): void => {
    for (const bound of opened) bound.close();
  };
  for (const host of hosts) {
    try {
      for (const open of openers) opened.push(await open(host, opened[0]?.port ?? port));
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      const lacksIpv6 = code === "EADDRNOTAVAIL" || code === "EAFNOSUPPORT";
      if (lacksIpv6 && hosts === LOOPBACK && opened.length > 0) continue;
      close();
      if (port === 0 && code === "EADDRINUSE") return bindAll({ hosts, port, setting }, openers);
      throw new Error(`cannot listen on ${host} port ${port}: ${explain(error, setting)}`);
    }
  }
  return { port: opened[0]?.port ?? port, close };
}

export function listenTcp(server: Server, host: string, port: number): Promise<Bound> {
  return new Promise((resolve, reject) => {
    // Stays attached: a failed accept, for want of file descriptors, must not end the process.
    server.on("error", reject);
    server.listen({ host, port, backlog: 4096 }, () =>
      resolve({ port: (server.address() as AddressInfo).port, close: () => server.close() }),
    );
  });
}

export function destroyAfter(socket: Socket, delayMs: number): void {
  if (socket.destroyed) return;
  const timer = setTimeout(() => socket.destroy(), delayMs).unref();
  socket.once("close", () => clearTimeout(timer));
}

/** The open connections of one service, limited in all and for each address. */
export class Connections {
  readonly sockets = new Set<Socket>();
  readonly #perNetwork = new Tally();
  readonly #most: number;
  readonly #mostFor: (address: string) => number;

  constructor(most: number, mostFor: (address: string) => number) {
    this.#most = most;
    this.#mostFor = mostFor;
  }

  /** Hangs up and answers false if there is no room. */
  admit(socket: Socket): boolean {
    const address = normalizeAddress(socket.remoteAddress ?? "");
    const network = networkOf(address ?? "");
    const held = this.#perNetwork.add(network, 1);
    this.sockets.add(socket);
    socket.on("error", () => socket.destroy());
    socket.once("close", () => {
      this.sockets.delete(socket);
      this.#perNetwork.add(network, -1);
    });
    if (address && this.sockets.size <= this.#most && held <= this.#mostFor(address)) return true;
    socket.destroy();
    return false;
  }

  destroyAll(): void {
    for (const socket of this.sockets) socket.destroy();
  }
}

function explain(error: unknown, setting: string): string {
  switch ((error as NodeJS.ErrnoException).code) {
    case "EADDRINUSE":
      return `it is in use; stop what holds it, or set ${setting}_PORT`;
    case "EACCES":
      return `this user may not open it; set ${setting}_PORT above 1023`;
    case "EADDRNOTAVAIL":
    case "ENOTFOUND":
    case "EAI_AGAIN":
      return `this machine has no such address; check ${setting}_HOST`;
    default:
      return messageOf(error);
  }
}
