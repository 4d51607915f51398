import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { sleep } from "../../client/net/connection.js";
import { ownAddresses } from "../net/own-addresses.js";
import type { RelayStream } from "../relay/link.js";
import { type Candidates, candidatesOf, type Dial, dialsTo, type Place } from "./candidates.js";

/** TCP repeats an unanswered SYN only after a second, so waiting up to then gains nothing. */
const DIAL_MS = 700;
/** On average. A router that answers with a reset lets a later dial in, once its own end has dialled. */
const REDIAL_MS = 100;
/** Anyone may find the port while it is open. */
const MAX_ACCEPTED = 16;

/** One end's search for direct connections, for one call. It both listens and dials. */
export class Punch {
  readonly #place: Place;
  readonly #onSocket: (socket: Socket) => void;
  readonly #server = createServer({ noDelay: true });
  readonly #connected = new Set<Socket>();
  readonly #dialling = new Set<Socket>();
  readonly #stopped = new AbortController();

  constructor({ local, seenAs }: RelayStream, onSocket: (socket: Socket) => void) {
    this.#place = { own: ownAddresses(), local, seenAs };
    this.#onSocket = onSocket;
  }

  /** Opens a port, and gives what to tell the other end. */
  async listen(): Promise<Candidates> {
    let accepted = 0;
    this.#server.on("error", () => {});
    this.#server.on("connection", (socket) => {
      if (++accepted === MAX_ACCEPTED) this.#server.close();
      this.#found(socket.on("error", () => {}));
    });
    // Without a port, dialling may still work.
    await once(this.#server.listen(0), "listening").catch(() => {});
    return candidatesOf(this.#place, (this.#server.address() as AddressInfo | null)?.port);
  }

  /** Resolves when the time is up, or on `close`. No connection is made after that. */
  async dial(theirs: Candidates): Promise<void> {
    for (const dial of dialsTo(theirs, this.#place)) this.#dial(dial);
    await sleep(DIAL_MS, this.#stopped.signal);
    // On a busy machine, connections may have been made that the event loop has yet to report.
    await new Promise(setImmediate);
    this.#stop();
  }

  close(winner?: Socket): void {
    this.#stop();
    for (const socket of this.#connected) if (socket !== winner) socket.destroy();
  }

  #dial({ to, from }: Dial): void {
    if (this.#stopped.signal.aborted) return;
    const source = from && { localAddress: from.address, localPort: from.port };
    const socket = connect({ host: to.address, port: to.port, ...source, noDelay: true });
    this.#dialling.add(socket);
    socket.once("connect", () => {
      this.#dialling.delete(socket);
      this.#found(socket);
    });
    socket.on("error", () => {
      if (!this.#dialling.delete(socket) || !from) return;
      setTimeout(() => this.#dial({ to, from }), REDIAL_MS * (0.5 + Math.random())).unref();
    });
  }

  #found(socket: Socket): void {
    this.#connected.add(socket);
    this.#onSocket(socket);
  }

  #stop(): void {
    this.#stopped.abort();
    this.#server.close();
    for (const socket of this.#dialling) socket.destroy();
  }
}
