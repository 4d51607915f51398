// What the device commands say while they run. Stdout may carry a peer's data, so it goes to stderr.

import type { Channel } from "../../../peer/index.js";
import { printable, quote } from "../../../protocol/base/text.js";
import { explain } from "../../io/failure.js";
import { tell } from "../../io/terminal.js";
import type { Session } from "../common/session.js";

export function note(session: Session, json: object, line: string): void {
  tell(session.json ? printable(JSON.stringify(json)) : line);
}

export function noteCaller(session: Session, channel: Channel): void {
  const { peer, remoteAddress: address, path, service } = channel;
  const from = path === "relayed" ? "through the relay" : `from ${address}`;
  note(
    session,
    { event: "connected", peer, address, path, service },
    `${quote(peer)} connected ${service && `to ${service} `}${from}`,
  );
}

/** For a listener's `onStatus`. */
export function statusNotes(session: Session, name: string): (up: boolean, why?: Error) => void {
  return (isOnline, why) => {
    if (isOnline) return note(session, { event: "listening", name }, `${quote(name)} is listening`);
    const message = explain(why);
    note(
      session,
      { event: "offline", name, message },
      `${quote(name)} cannot be called: ${message}; will keep trying`,
    );
  };
}

/** Whether a person is watching, who can be told more than a script expects. */
export function isWatched(session: Session): boolean {
  return process.stderr.isTTY === true && !session.json;
}

export function showPath(session: Session, { peer, path }: Channel): void {
  if (isWatched(session)) tell(`connected to ${quote(peer)} (${path})`);
}
