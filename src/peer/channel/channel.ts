// peer/channel/ is a TLS 1.3 stream between two names, each proved by its owner key. This file is
// the stream after the handshake, over any transport.
//
// In version 2 a sender needs credit, so a receiver never has to stop reading the transport. It
// therefore hears the peer's heartbeats in every state, and can tell a slow peer from a dead one.

import { Duplex } from "node:stream";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import {
  controlFrame,
  END_FRAME,
  type Frame,
  FrameReader,
  MAX_DATA_BYTES,
  RECEIPT_FRAME,
  uint32,
  type Version,
} from "./frames.js";

/** The control frame that lets the peer send more bytes. With none, it is a heartbeat. */
const CREDIT = 1;
/** The credit that each end starts with. */
export const WINDOW_BYTES = 4 * 2 ** 20;
/** In each direction. Several writes then go out as one, which pays for the frames. */
const BUFFER_BYTES = 256 * 1024;
/** Smaller pieces are joined while they wait, since each costs far more memory than a byte. */
const SMALL_BYTES = 1024;
const HEARTBEAT_MS = 15_000;
/**
 * TCP doubles its pauses, so it can take two minutes to get over an outage of one. Beats are
 * counted, and not the time, so that a pause of our own process is not held against the peer.
 */
const MAX_SILENT_BEATS = 10;

type Done = (error?: Error | null) => void;

/** An encrypted connection whose handshake is over. */
export interface Link {
  transport: Duplex;
  version: Version;
  remoteAddress?: string | undefined;
  path?: Path;
}

export type Path = "direct" | "relayed";

/** What the two ends have agreed on in a call without a port. */
export interface Terms {
  service?: string;
  hostKeys?: string[];
}

/**
 * A stream to a peer that has proved its name. "end" means that all of the peer's data is here.
 * Once both directions have ended, "close" without an "error" means that the peer has taken ours.
 */
export class Channel extends Duplex {
  /** The peer's verified name, folded. */
  readonly peer: string;
  /** Undefined if the channel is relayed. */
  readonly remoteAddress: string | undefined;
  readonly path: Path;
  /** The service that was called, in lower case. The default one is "". */
  readonly service: string;
  /** For a caller of the service "ssh": the listener's host keys, each as `TYPE BASE64`. */
  readonly hostKeys: string[];
  readonly #transport: Duplex;
  readonly #version: Version;
  readonly #heartbeat: NodeJS.Timeout;
  #silentBeats = 0;

  /** What has arrived and does not fit in the stream's buffer yet. Null is the end. */
  readonly #inbox: (Buffer | null)[] = [];
  #wantsMore = true;
  #peerCredit: number;
  #creditOwed = 0;
  #hasEnd = false;
  #holds = 0;
  #hasSentReceipt = false;

  #writing: { rest: Buffer[]; done: Done } | undefined;
  #credit: number;
  #hasReceipt = false;
  /** Set while both directions have ended, and a receipt is outstanding. */
  #closing: Done | undefined;

  constructor({ transport, version, remoteAddress, path }: Link, peer: string, terms: Terms = {}) {
    super({ allowHalfOpen: true, highWaterMark: BUFFER_BYTES });
    this.peer = peer;
    this.remoteAddress = remoteAddress;
    this.path = path ?? "direct";
    this.service = terms.service ?? "";
    this.hostKeys = terms.hostKeys ?? [];
    this.#transport = transport;
    this.#version = version;
    this.#credit = this.#peerCredit = version === 1 ? Number.POSITIVE_INFINITY : WINDOW_BYTES;
    this.#heartbeat = setInterval(() => this.#beat(), HEARTBEAT_MS).unref();
    // A peer must not be able to end the process of a program that has no handler yet.
    this.on("error", () => {});
    const frames = new FrameReader(version);
    transport.on("data", (chunk: Buffer) => {
      this.#silentBeats = 0;
      for (const frame of frames.read(chunk)) {
        if (transport.destroyed) return;
        if (!this.#take(frame)) return this.cut(this.#lost("broke the protocol"));
      }
      this.#deliver();
    });
    transport.on("error", () => transport.destroy());
    transport.on("end", () => transport.destroy());
    const onClose = (): void => {
      if (!this.#hasEnd) this.cut();
      else this.#settle();
      if (this.destroyed && !this.#closing) clearInterval(this.#heartbeat);
    };
    // A bad record right behind the handshake can end the connection before we get here.
    if (transport.destroyed) setImmediate(onClose);
    else transport.on("close", onClose);
  }

  /**
   * Keeps the peer from hearing that its data has arrived until `stored` resolves. If it rejects,
   * the channel is cut and both ends fail. Call it before you read.
   */
  holdReceipt(stored: Promise<unknown>): void {
    this.#holds++;
    stored.then(
      () => {
        this.#holds--;
        this.#settle();
      },
      (error) => this.cut(error instanceof Error ? error : undefined),
    );
  }

  /** Fails at both ends. Unlike `destroy`, it also ends a wait for the last receipt. */
  cut(error: Error = this.#lost()): void {
    clearInterval(this.#heartbeat);
    this.#transport.destroy();
    this.destroy(error);
    this.#close(error);
  }

  override read(size?: number): ReturnType<Duplex["read"]> {
    const chunk = super.read(size);
    if (this.#isAllRead()) this.#settleSoon();
    return chunk;
  }

  override _read(): void {
    this.#wantsMore = true;
    this.#deliver();
  }

  override _writev(chunks: { chunk: Buffer }[], done: Done): void {
    const rest = chunks.map(({ chunk }) => chunk).filter((chunk) => chunk.length > 0);
    if (rest.length === 0) {
      done();
      return;
    }
    this.#writing = { rest: rest.reverse(), done };
    this.#send();
  }

  override _final(done: Done): void {
    // If this fails, the missing receipt tells, after what has arrived has been read.
    this.#transport.write(END_FRAME, () => done());
  }

  override _destroy(error: Error | null, done: Done): void {
    if (!error && this.readableEnded && this.writableFinished) {
      this.#closing = done;
      this.#settle();
      return;
    }
    // `for await` destroys a stream that it has read to the end.
    if (this.readableEnded && (!error || error.name === "AbortError")) this.#sendReceipt();
    clearInterval(this.#heartbeat);
    this.#transport.destroy();
    this.#writing?.done(error ?? this.#lost());
    this.#writing = undefined;
    done(error);
  }

  /** False if the peer may not send this. */
  #take(frame: Frame): boolean {
    switch (frame.kind) {
      case "data": {
        this.#peerCredit -= frame.bytes.length;
        if (this.#hasEnd || this.#peerCredit < 0) return false;
        const last = this.#inbox.at(-1);
        if (last && last.length + frame.bytes.length < SMALL_BYTES)
          this.#inbox[this.#inbox.length - 1] = Buffer.concat([last, frame.bytes]);
        else this.#inbox.push(frame.bytes);
        return true;
      }
      case "end":
        if (this.#hasEnd) return false;
        this.#hasEnd = true;
        this.#inbox.push(null);
        return true;
      case "receipt":
        this.#hasReceipt = true;
        this.#settleSoon();
        return true;
      case "control":
        // Other types are for later releases.
        if (frame.type !== CREDIT) return true;
        if (frame.body.length !== 4) return false;
        this.#credit += frame.body.readUInt32BE();
        this.#send();
        return true;
      case "malformed":
        return false;
    }
  }

  #deliver(): void {
    while (this.#inbox.length > 0 && (this.#wantsMore || this.#inbox[0] === null)) {
      const bytes = this.#inbox.shift();
      this.#creditOwed += bytes?.length ?? 0;
      this.#wantsMore = this.push(bytes);
      if (this.#isAllRead()) this.#settleSoon();
    }
    if (this.#version === 2) {
      if (this.#creditOwed >= WINDOW_BYTES / 4) this.#grantCredit();
    } else if (this.#wantsMore || this.#hasEnd) this.#transport.resume();
    else this.#transport.pause();
  }

  #grantCredit(): void {
    if (!this.#transport.writable) return;
    this.#transport.write(controlFrame(CREDIT, uint32(this.#creditOwed)));
    this.#peerCredit += this.#creditOwed;
    this.#creditOwed = 0;
  }

  /** Sends as much of the write in progress as there is credit for. */
  #send(): void {
    if (!this.#writing) return;
    const { rest, done } = this.#writing;
    const written: Done = (error) => done(error && this.#lost());
    this.#transport.cork();
    while (rest.length > 0 && this.#credit > 0) {
      const chunk = rest.pop() as Buffer;
      const data = chunk.subarray(0, Math.min(this.#credit, MAX_DATA_BYTES));
      if (data.length < chunk.length) rest.push(chunk.subarray(data.length));
      this.#credit -= data.length;
      if (rest.length === 0) this.#writing = undefined;
      this.#transport.write(uint32(data.length));
      this.#transport.write(data, rest.length === 0 ? written : undefined);
    }
    this.#transport.uncork();
  }

  #beat(): void {
    // A peer of version 1 sends no heartbeats, and is left to TCP's keep-alive.
    if (this.#version === 1 && this.#transport.writable) return;
    if (++this.#silentBeats <= MAX_SILENT_BEATS) this.#grantCredit();
    else if (this.#transport.destroyed && this.#hasReceipt) clearInterval(this.#heartbeat);
    else this.cut(this.#lost("went silent"));
  }

  #isAllRead(): boolean {
    return this.#hasEnd && this.#inbox.length === 0 && this.readableLength === 0;
  }

  #sendReceipt(): void {
    if (this.#hasSentReceipt || this.#holds > 0 || !this.#isAllRead()) return;
    this.#hasSentReceipt = true;
    if (this.#transport.writable) this.#transport.write(RECEIPT_FRAME);
  }

  /** After the handlers of the last data and of "end", which may yet fail or hold the receipt. */
  #settleSoon(): void {
    setImmediate(() => this.#settle());
  }

  /** Sends the receipt once it is due, and closes once the outcome is known. */
  #settle(): void {
    this.#sendReceipt();
    if (this.#transport.destroyed && !this.#hasReceipt) {
      // The peer's data is whole, so it may be read before the failure of ours is reported.
      if (this.#isAllRead()) this.cut();
    } else if (this.#closing && this.#hasReceipt && this.#hasSentReceipt) {
      // Closing outright would answer a late heartbeat with a reset, which can overtake the receipt.
      if (this.#transport.destroyed) clearInterval(this.#heartbeat);
      else this.#transport.end();
      this.#close(null);
    }
  }

  #close(error: Error | null): void {
    const done = this.#closing;
    this.#closing = undefined;
    done?.(error);
  }

  #lost(how = "was cut"): DensysError {
    return new DensysError(
      "unreachable",
      `the connection to ${quote(this.peer)} ${how}, so the data may be incomplete`,
    );
  }
}
