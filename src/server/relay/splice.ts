import { RelayEnding } from "../../../gen/densys/v1/relay_pb.js";
import { closeCodeOf, NORMAL_CLOSE } from "../../protocol/relay/wire.js";
import { MIN_RELAY_FRAME_COST, RELAY_BUFFER_BYTES } from "../base/limits.js";
import type { RelaySocket } from "./socket.js";

/** Counts a frame of so many bytes, at that cost. Returns how many ms to wait before the next. */
type Meter = (bytes: number, cost: number) => number;

/** Copies each socket's messages to the other, no faster than that reads and `meter` allows. */
export function splice(a: RelaySocket, b: RelaySocket, meter: Meter = () => 0): void {
  copy(a, b, meter);
  copy(b, a, meter);
}

function copy(from: RelaySocket, to: RelaySocket, meter: Meter): void {
  let unsent = 0;
  let throttle: NodeJS.Timeout | undefined;
  const adjust = (): void => {
    const mustWait = throttle !== undefined || unsent >= RELAY_BUFFER_BYTES;
    if (mustWait && from.onFrame) from.ws.pause();
    else if (from.ws.isPaused) from.ws.resume();
  };
  const endThrottle = (): void => {
    throttle = undefined;
    adjust();
  };
  from.onFrame = (data) => {
    const bytes = data?.length ?? 0;
    const cost = Math.max(bytes, MIN_RELAY_FRAME_COST);
    const waitMs = meter(bytes, cost);
    if (waitMs > 0) {
      clearTimeout(throttle);
      throttle = setTimeout(endThrottle, waitMs);
    }
    if (data && to.isOpen) {
      // A short message may be a slice that keeps a whole read in memory.
      const held = Math.max(cost, data.buffer.byteLength);
      unsent += held;
      to.ws.send(data, () => {
        unsent -= held;
        adjust();
      });
    }
    adjust();
  };
  from.ws.once("close", (code) => {
    clearTimeout(throttle);
    // The close follows what is still queued, however slowly that is read.
    if (code === NORMAL_CLOSE) to.ws.close(NORMAL_CLOSE);
    else to.ws.close(closeCodeOf(RelayEnding.PEER_LOST));
  });
}
