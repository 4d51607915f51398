import { connect, type Socket } from "node:net";
import { finished } from "node:stream/promises";
import { messageOf } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { ANY_FAMILY } from "../net/any-family.js";
import type { Channel } from "./channel.js";

/** A TCP port, or a Unix socket. */
export type Service = { host: string; port: number } | { path: string };

/** Joins a channel to a new connection to a service. */
export function forward(channel: Channel, to: Service, warn: (warning: string) => void): void {
  const service = connect({ ...to, ...ANY_FAMILY, allowHalfOpen: true, noDelay: true });
  const place = "path" in to ? quote(to.path) : `port ${to.port}`;
  service.on("error", (error) =>
    warn(`cannot forward ${quote(channel.peer)} to ${place}: ${messageOf(error)}`),
  );
  splice(channel, service);
}

/** Each direction ends by itself, and a cut is passed on as one. `socket` must allow half-open. */
export function splice(channel: Channel, socket: Socket): void {
  socket.on("error", () => channel.destroy());
  channel.on("close", () => {
    if (!channel.readableEnded || !channel.writableFinished) reset(socket);
  });
  // TCP has no receipt, so the most that can be known is that the connection took it all.
  channel.holdReceipt(finished(socket, { readable: false }));
  channel.pipe(socket).pipe(channel);
}

/** A Unix socket has no reset, and no remote port. */
export function reset(socket: Socket): void {
  if (socket.connecting || socket.destroyed || socket.writableEnded || !socket.remotePort)
    socket.destroy();
  else socket.resetAndDestroy();
}
