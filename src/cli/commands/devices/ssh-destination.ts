// Which name `[USER@]NAME` means. A user and a name can both hold "@", and anyone can provision the
// name that another reading gives.

import { hasReason } from "../../../protocol/base/errors.js";
import { quote, shellWord } from "../../../protocol/base/text.js";
import { tryFoldName } from "../../../protocol/names/name.js";
import { UsageError } from "../../io/failure.js";
import { warn } from "../../io/terminal.js";
import type { Session } from "../common/session.js";

export interface Destination {
  user?: string;
  name: string;
}

export async function findDestination(session: Session, text: string): Promise<Destination> {
  const readings = readingsOf(text);
  const [usual] = readings;
  if (readings.length === 1) return usual;
  const pinned = await filter(readings, async (name) => !!(await session.pinnedKey(name)));
  // Looking must pin nothing, or it would settle the next login.
  const looker = session.clientWith({ pins: { ...session.pins, set: async () => {} } });
  const exists = (name: string): Promise<boolean> =>
    looker.resolve(name).then(
      () => true,
      (error) => (hasReason(error, "name_not_found") ? false : Promise.reject(error)),
    );
  const existing = pinned.length > 0 ? [] : await filter(readings, exists);
  const [chosen = usual, ...rivals] = contenders(pinned, existing);
  if (rivals.length > 0) {
    const ways = [chosen, ...rivals].map((one) => `for ${quote(one.name)}: ${commandFor(one)}`);
    throw new UsageError(`${quote(text)} can mean more than one name; ${ways.join("; ")}`);
  }
  if (chosen !== usual && pinned.length === 0)
    warn(`there is no name ${quote(usual.name)}, so this login goes to ${quote(chosen.name)}`);
  return chosen;
}

/** Each way to split it, from ssh's own on, which is at the last "@". `@NAME` has only one. */
export function readingsOf(text: string): [Destination, ...Destination[]] {
  // Split at "@", its HOST:PORT would be a name that anyone can provision.
  if (/^ssh:\/\//i.test(text))
    throw new UsageError("an ssh:// URL is not taken; give the device as USER@NAME, with -p PORT");
  const at = text.indexOf("@");
  const first = { user: at > 0 ? text.slice(0, at) : undefined, name: text.slice(at + 1) };
  if (first.name === "") throw new UsageError("give the device as NAME or USER@NAME");
  if (at <= 0) return [first];
  const [usual = first, ...others] = [...text.matchAll(/@/g)]
    .map(({ index }) => ({ user: text.slice(0, index), name: text.slice(index + 1) }))
    .filter(({ name }) => tryFoldName(name))
    .reverse();
  return [usual, ...others];
}

/** A pin counts even if its name has gone, so that no registration can redirect a login. */
export function contenders(pinned: Destination[], existing: Destination[]): Destination[] {
  return pinned.length > 0 ? pinned : existing;
}

function commandFor({ user = "", name }: Destination): string {
  return `densys ssh -l ${shellWord(user)} ${shellWord(/^-|@/.test(name) ? `@${name}` : name)}`;
}

async function filter(
  readings: Destination[],
  test: (name: string) => Promise<boolean>,
): Promise<Destination[]> {
  const kept: Destination[] = [];
  for (const reading of readings) if (await test(reading.name)) kept.push(reading);
  return kept;
}
