import { RelayEnding } from "../../../gen/densys/v1/relay_pb.js";
import { Tally } from "../../phonebook/limits/rate-limiter.js";
import { mayAnnounce, type RelayAllowance } from "../../phonebook/relay/allowance.js";
import type { Ownership } from "../../phonebook/relay/ownership.js";
import type { Registered } from "../../phonebook/relay/registrations.js";
import { toHex } from "../../protocol/base/bytes.js";
import { isRefusal } from "../../protocol/base/errors.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { CALL_TIMEOUT_MS } from "../../protocol/relay/wire.js";
import { MAX_RELAY_CONTROL_BYTES } from "../base/limits.js";
import type { RelaySocket } from "./socket.js";
import { splice } from "./splice.js";

const MAX_KNOWN_CALLERS = 256;

/** A socket whose request is not granted yet. */
export interface Waiting {
  socket: RelaySocket;
  /** Tells the client, and ends the wait's deadline and charge. */
  grant(): void;
}

/** A listener that is connected to this process. */
export class Listener implements Registered {
  readonly name: FoldedName;
  readonly services: string[];
  readonly ownership: Ownership;
  readonly #socket: RelaySocket;
  /** Made at the first call, since most listeners are idle. */
  #callers: { unanswered: Tally; taken: Set<FoldedName> } | undefined;
  #unanswered = 0;

  constructor(socket: RelaySocket, ownership: Ownership, services: string[]) {
    this.name = ownership.name;
    this.services = services;
    this.ownership = ownership;
    this.#socket = socket;
  }

  end(why: "replaced" | "lost"): void {
    this.#socket.end(why === "replaced" ? RelayEnding.REPLACED : RelayEnding.GOING_AWAY);
  }

  /** Tells it of a call, unless it has too many. Each that it is told of has to be settled. */
  announce(call: { caller: FoldedName; service: string; token: Uint8Array }): boolean {
    if (!this.#socket.isOpen || this.#socket.ws.bufferedAmount > MAX_RELAY_CONTROL_BYTES)
      return false;
    this.#callers ??= { unanswered: new Tally(), taken: new Set() };
    const { unanswered, taken } = this.#callers;
    const counts = { ofCaller: unanswered.of(call.caller), inAll: this.#unanswered };
    if (!mayAnnounce(counts, taken.has(call.caller))) return false;
    unanswered.add(call.caller, 1);
    this.#unanswered++;
    this.#socket.send({ case: "call", value: call });
    return true;
  }

  settle(caller: FoldedName, isTaken: boolean): void {
    this.#unanswered--;
    this.#callers?.unanswered.add(caller, -1);
    if (isTaken && this.#callers && this.#callers.taken.size < MAX_KNOWN_CALLERS)
      this.#callers.taken.add(caller);
  }
}

interface Call {
  from: Waiting;
  caller: FoldedName;
  listener: Listener;
  expiry: NodeJS.Timeout;
}

/** The calls to this process's listeners, from the token to the end of the stream. */
export class Calls {
  relayedBytes = 0;
  throttledFrames = 0;
  readonly #allowance: RelayAllowance;
  readonly #byToken = new Map<string, Call>();

  constructor(allowance: RelayAllowance) {
    this.#allowance = allowance;
  }

  /** The caller hears nothing unless the listener accepts. */
  offer(
    from: Waiting,
    caller: FoldedName,
    listener: Listener,
    service: string,
    token: Uint8Array,
  ): void {
    if (!listener.announce({ caller, service, token })) return;
    const key = toHex(token);
    // It counts until then even if the caller hangs up, or hanging up would allow a flood.
    const expiry = setTimeout(() => this.#take(key, false), CALL_TIMEOUT_MS).unref();
    this.#byToken.set(key, { from, caller, listener, expiry });
  }

  accept(by: Waiting, token: Uint8Array): void {
    const call = this.#take(toHex(token), true);
    if (!call?.from.socket.isOpen || !by.socket.isOpen) {
      by.socket.end(RelayEnding.NO_ANSWER);
      return;
    }
    try {
      this.#connect(call, by);
    } catch (error) {
      // The listener has let this caller know that it is there.
      if (isRefusal(error)) call.from.socket.refuse(error);
      throw error;
    }
  }

  #take(key: string, isAccepted: boolean): Call | undefined {
    const call = this.#byToken.get(key);
    this.#byToken.delete(key);
    clearTimeout(call?.expiry);
    call?.listener.settle(call.caller, isAccepted);
    return call;
  }

  #connect({ from, caller, listener }: Call, by: Waiting): void {
    const names = [...new Set([caller, listener.name])];
    const release = this.#allowance.streams.take(names);
    // A stream outlasts the registration that it came through, but not the name's keys.
    const unfollow = listener.ownership.follow(() => {
      by.socket.end(RelayEnding.NOT_OWNER);
      from.socket.end(RelayEnding.PEER_LOST);
    });
    from.socket.onClose(() =>
      by.socket.onClose(() => {
        release();
        unfollow();
      }),
    );
    from.grant();
    by.grant();
    splice(from.socket, by.socket, (bytes, cost) => {
      const waitMs = this.#allowance.chargeBytes(names, cost, performance.now());
      this.relayedBytes += bytes;
      if (waitMs > 0) this.throttledFrames++;
      return waitMs;
    });
  }
}
