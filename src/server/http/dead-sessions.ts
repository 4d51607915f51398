import type { Http2Session } from "node:http2";
import type { Socket } from "node:net";
import { destroyAfter } from "../base/bind.js";
import { REQUEST_TIMEOUT_MS } from "../base/limits.js";

const SWEEP_INTERVAL_MS = 1000;

/**
 * After a protocol error, Node sends GOAWAY and stops reading, but emits nothing. The session would
 * keep its connection and its watches even once the caller has left. This finds and ends those.
 */
export function sweepDeadSessions(sessions: Map<Http2Session, { socket: Socket }>): NodeJS.Timeout {
  const pinged = new WeakSet<Http2Session>();
  return setInterval(() => {
    for (const [session, { socket }] of sessions) {
      if (session.destroyed) {
        // Node keeps the socket until its last write is done, which a caller can put off for ever.
        destroyAfter(socket, REQUEST_TIMEOUT_MS);
        sessions.delete(session);
      } else if (!seemsDead(session)) {
        pinged.delete(session);
      } else if (pinged.has(session)) {
        session.destroy();
      } else {
        pinged.add(session);
        session.ping((error) => error || pinged.delete(session));
      }
    }
  }, SWEEP_INTERVAL_MS).unref();
}

/**
 * Only Node's private handle knows that a session wants neither to read nor to write. So a ping
 * has to confirm it, and on a Node without this method the limit on idle connections is what ends it.
 */
function seemsDead(session: Http2Session): boolean {
  const key = Object.getOwnPropertySymbols(session).find((key) => key.description === "kHandle");
  return key !== undefined && Reflect.get(session, key)?.hasPendingData?.() === false;
}
