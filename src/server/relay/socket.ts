import type { Socket } from "node:net";
import { create, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import type { WebSocket } from "ws";
import { RelayEnding, RelayEventSchema } from "../../../gen/densys/v1/relay_pb.js";
import type { Refusal } from "../../protocol/base/errors.js";
import { WIRE_REASONS } from "../../protocol/records/wire.js";
import { closeCodeOf, NORMAL_CLOSE } from "../../protocol/relay/wire.js";
import { destroyAfter } from "../base/bind.js";
import {
  DISCARD_TIMEOUT_MS,
  IDLE_TIMEOUT_MS,
  MAX_RELAY_CONTROL_BYTES,
  RELAY_SWEEP_MS,
} from "../base/limits.js";

type RelayEvent = NonNullable<MessageInitShape<typeof RelayEventSchema>["kind"]>;

/** One of the relay's WebSockets, to a client or to another process. */
export class RelaySocket {
  readonly ws: WebSocket;
  /** Set once it is a stream. It gets each message, and nothing for a ping or a pong. */
  onFrame: ((data?: Buffer) => void) | undefined;
  readonly #tcp: Socket;
  #onControl: ((message: Buffer) => void) | undefined;
  #readAtSweep: number;
  #silentSweeps = 0;

  constructor(ws: WebSocket, tcp: Socket) {
    this.ws = ws;
    this.#tcp = tcp;
    this.#readAtSweep = tcp.bytesRead;
    ws.on("message", (data: Buffer, isBinary) => this.#receive(data, isBinary))
      .on("ping", (data) => {
        if (ws.bufferedAmount === 0) ws.pong(data);
        this.#countFrame();
      })
      .on("pong", () => this.#countFrame())
      .on("error", () => destroyAfter(tcp, DISCARD_TIMEOUT_MS));
  }

  get isOpen(): boolean {
    return this.ws.readyState === this.ws.OPEN;
  }

  /** Takes the next control message. One that nobody expects ends the connection. */
  expect(onControl: (message: Buffer) => void): void {
    this.#onControl = onControl;
  }

  /** Runs at once if it has closed already. */
  onClose(listener: () => void): void {
    if (this.ws.readyState === this.ws.CLOSED) listener();
    else this.ws.on("close", listener);
  }

  send(kind: RelayEvent): void {
    this.ws.send(toBinary(RelayEventSchema, create(RelayEventSchema, { kind })));
  }

  refuse({ reason, message, retryAfterSeconds }: Refusal): void {
    if (!this.isOpen) return;
    const value = { reason: WIRE_REASONS[reason], message, retryAfterSeconds };
    this.send({ case: "refusal", value });
    this.end(RelayEnding.UNSPECIFIED);
  }

  /** Says why, and does not wait long for that to be read. */
  end(ending: RelayEnding): void {
    this.onFrame = undefined;
    this.ws.resume();
    this.ws.close(ending ? closeCodeOf(ending) : NORMAL_CLOSE);
    destroyAfter(this.#tcp, DISCARD_TIMEOUT_MS);
  }

  /** Hangs up on a peer that has gone silent. */
  sweep(): void {
    const { ws } = this;
    const isSilent = this.#tcp.bytesRead === this.#readAtSweep && !ws.isPaused;
    this.#readAtSweep = this.#tcp.bytesRead;
    this.#silentSweeps = isSilent ? this.#silentSweeps + 1 : 0;
    if (this.#silentSweeps >= Math.floor(IDLE_TIMEOUT_MS / RELAY_SWEEP_MS)) ws.terminate();
    // A stream's own pings may be stuck behind its data.
    else if (this.onFrame && this.isOpen && ws.bufferedAmount === 0) ws.pong();
  }

  #receive(data: Buffer, isBinary: boolean): void {
    const onControl = this.#onControl;
    this.#onControl = undefined;
    if (isBinary && this.onFrame) this.onFrame(data);
    else if (!this.isOpen) return;
    else if (isBinary && onControl && data.length <= MAX_RELAY_CONTROL_BYTES) onControl(data);
    else this.ws.terminate();
  }

  #countFrame(): void {
    if (this.onFrame) this.onFrame();
    else if (this.isOpen && this.#tcp.bytesRead - this.#readAtSweep > MAX_RELAY_CONTROL_BYTES)
      this.ws.terminate();
  }
}
