// cli/commands/devices/ has the commands that find and reach devices by name, on top of src/peer/.
// A channel or an ssh login is made only to a device that proves its key. This file has `announce`,
// `address` and `watch`.

import { join } from "node:path";
import type { Command } from "commander";
import type { PinStore, WatchUpdate } from "../../../client/index.js";
import {
  type AnnounceChoice,
  type Announcement,
  Announcer,
  type Device,
} from "../../../peer/announce/announcer.js";
import { locate, unprovenAddress } from "../../../peer/locate.js";
import { keepChecking } from "../../../peer/log-watch.js";
import { toHex } from "../../../protocol/base/bytes.js";
import { messageOf } from "../../../protocol/base/errors.js";
import { decodeText, nameArgument, quote, shellWord } from "../../../protocol/base/text.js";
import { parseGua } from "../../../protocol/records/gua.js";
import { cannotSave, writePrivateFile } from "../../home/private-file.js";
import { explain, failureAsJson } from "../../io/failure.js";
import { untilInterrupted } from "../../io/lifetime.js";
import { warn } from "../../io/terminal.js";
import { define } from "../common/define.js";
import { recordAsJson } from "../common/describe.js";
import { type Session, withSession } from "../common/session.js";
import { checkOwnName } from "../owner/log.js";
import { sshDirOption, withAddressOptions } from "./options.js";
import { addSshCommands } from "./ssh.js";

export function addAddressCommands(program: Command): void {
  const command = define(program, "announce <names...>", "publish this device's IPv6 address", [
    "densys announce laptop",
    "densys announce laptop printer --watch",
    "densys announce nas --ssh --stable",
  ]);
  command.option("--watch", "keep running: publish each new address, and run densys check hourly");
  withAddressOptions(command)
    .option("--ssh", "publish this machine's ssh host keys too")
    .addOption(sshDirOption())
    .action(withSession(announce));

  define(program, "address <name>", "print a name's IPv6 address alone", [
    "densys address laptop",
    'ping "$(densys address --verified laptop)"',
  ])
    .option("--verified", "fail unless the address has a proof by the owner key")
    .action(withSession(printAddress));

  define(program, "watch <names...>", "print the state of names, then each change", [
    "densys watch laptop printer",
    "densys watch laptop --json",
  ]).action(withSession(watch));

  addSshCommands(program);
}

async function printAddress(
  session: Session,
  name: string,
  options: { verified?: boolean },
): Promise<void> {
  const { address, verified } = await locate(session.client, name);
  if (!verified && options.verified) throw unprovenAddress(name);
  if (!verified && !session.json) warn(unprovenAddress(name).message);
  session.result({ name, address, verified }, address);
}

async function announce(
  session: Session,
  names: string[],
  options: AnnounceChoice & { watch?: boolean },
): Promise<void> {
  // No amount of retrying would bring a missing key.
  for (const name of names) await session.identities(name);
  const announcer = new Announcer(deviceOf(session), names, options);
  if (!options.watch) return announcer.publishOnce();
  const signal = untilInterrupted();
  const client = session.clientWith({ retries: 0 });
  void keepChecking(names, (name) => checkOwnName(session, name, client), warn, signal);
  await announcer.keepPublishing(signal);
}

function deviceOf(session: Session): Device {
  const pins = savedIfPossible(session.pins);
  return {
    server: session.server,
    clientWith: (options) => session.clientWith({ pins, skipLog: true, ...options }),
    identities: (name) => session.identities(name),
    heldKeys: async (name) =>
      (await session.savedKeys(name)).map(({ publicKey }) => toHex(publicKey.key)),
    saveUnprovenText: (...found) => saveUnprovenText(session, ...found),
    onAnnounced: (announcement) => session.result(announcement, describeAnnouncement(announcement)),
    onWarning: warn,
  };
}

export function describeAnnouncement(announcement: Announcement): string {
  const { name, address, changed, sshHostKeys = [] } = announcement;
  const types = sshHostKeys.map((key) => key.split(" ")[0]).join(", ");
  return `${quote(name)} is ${changed ? "now" : "already"} at ${address}${types && `, with host keys ${types}`}`;
}

/** A device whose disk is read-only must still announce. */
export function savedIfPossible(pins: PinStore): PinStore {
  let hasWarned = false;
  return {
    ...pins,
    async set(name, pin) {
      try {
        await pins.set(name, pin);
      } catch (error) {
        if (!hasWarned) warn(messageOf(error));
        hasWarned = true;
      }
    },
  };
}

export async function saveUnprovenText(
  session: Session,
  name: string,
  gua: Uint8Array,
  revision: number,
): Promise<void> {
  const path = join(session.keyring(name).folder, `gua-at-revision-${revision}.txt`);
  await writePrivateFile(path, "replace", (file) => file.writeFile(gua)).catch((error) => {
    throw cannotSave("text after the address", error);
  });
  const text = quote(decodeText(parseGua(gua).rest).trim());
  warn(
    `the text after the address of ${quote(name)}, ${text}, has no proof, and the lines that this device has no record of writing are left out; to keep them, read all of ${path}, delete each line that is not yours, above all an ssh-host-key, and run: densys put ${nameArgument(name)} gua ${shellWord(path)}`,
  );
}

async function watch(session: Session, names: string[]): Promise<void> {
  const updates = session.client.watch(names, {
    signal: untilInterrupted(),
    onDisconnect: (error) => warn(`${error.message}; reconnecting`),
  });
  for await (const update of updates) {
    const details = {
      ...("record" in update && { record: recordAsJson(update.record) }),
      ...("error" in update && { error: failureAsJson(update.error) }),
    };
    session.result({ ...update, ...details }, `${quote(update.name)} ${summarize(update)}`);
  }
}

function summarize(update: WatchUpdate): string {
  if (update.event === "untrusted") return `untrusted: ${explain(update.error)}`;
  if (update.event !== "record") return update.event;
  const { revision, owner, address, files, logged } = update.record;
  const where = address
    ? `${address} (${files.gua?.verified ? "verified" : "not verified"})`
    : "none";
  return `revision ${revision}, key ${toHex(owner.key).slice(0, 16)}…, address ${where}${logged ? ", logged" : ""}`;
}
