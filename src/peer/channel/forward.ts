import { connect } from "node:net";
import { finished } from "node:stream/promises";
import { messageOf } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { ANY_FAMILY } from "../net/any-family.js";
import type { Channel } from "./channel.js";

export interface Service {
  host: string;
  port: number;
}

/** Joins a channel to a TCP service. Each direction ends by itself, and a cut is passed on as one. */
export function forward(channel: Channel, to: Service, warn: (warning: string) => void): void {
  const service = connect({ ...to, ...ANY_FAMILY, allowHalfOpen: true, noDelay: true });
  service.on("error", (error) => {
    warn(`cannot forward ${quote(channel.peer)} to port ${to.port}: ${messageOf(error)}`);
    channel.destroy();
  });
  channel.on("close", () => {
    if (channel.readableEnded && channel.writableFinished) return;
    if (service.connecting || service.destroyed || service.writableEnded) service.destroy();
    else service.resetAndDestroy();
  });
  // TCP has no receipt, so the most that can be known is that the service's connection took it all.
  channel.holdReceipt(finished(service, { readable: false }));
  channel.pipe(service).pipe(channel);
}
