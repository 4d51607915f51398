// Counts the large HTTP/2 answers that wait for their readers. Flow control and the limit on streams
// slow one reader down, but many together could still fill the process's memory.

import type { ServerHttp2Stream } from "node:http2";
import type { Socket } from "node:net";
import {
  LARGE_ANSWER_BYTES,
  MAX_UNREAD_BYTES,
  UNREAD_BYTES_PER_CONNECTION,
} from "../base/limits.js";

const byConnection = new WeakMap<object, number>();
let total = 0;

/** Counts `bytes` of an answer until they have left the process. */
export function countUnread(socket: Socket, stream: ServerHttp2Stream, bytes: number): void {
  if (bytes < LARGE_ANSWER_BYTES || stream.destroyed) return;
  const add = (change: number): void => {
    total += change;
    byConnection.set(socket, (byConnection.get(socket) ?? 0) + change);
  };
  const release = (): void => add(-bytes);
  // A stream closes once its frames are made, and they may then wait in the socket's queue.
  const releaseWhenSent = (): void =>
    void (socket.writable && socket.writableLength > 0 ? socket.write("", release) : release());
  add(bytes);
  stream.once("close", () => setImmediate(releaseWhenSent));
}

/** Whether a connection has to read before it gets more. One that keeps up never has to. */
export function isBackedUp(socket: object): boolean {
  return total > MAX_UNREAD_BYTES && (byConnection.get(socket) ?? 0) > UNREAD_BYTES_PER_CONNECTION;
}
