// The arguments that the device commands share, and the keys that they stand for.

import { type Command, InvalidArgumentError, Option } from "commander";
import type { Identity } from "../../../client/index.js";
import { SSHD_FOLDER } from "../../../peer/announce/host-keys.js";
import type { AllowOptions, Owner, Service } from "../../../peer/index.js";
import { canonicalIpv6 } from "../../../protocol/base/address.js";
import { toHex } from "../../../protocol/base/bytes.js";
import { messageOf } from "../../../protocol/base/errors.js";
import { quote } from "../../../protocol/base/text.js";
import { foldService } from "../../../protocol/relay/service.js";
import { UsageError } from "../../io/failure.js";
import { ownNames } from "../../keys/inventory.js";
import type { Session } from "../common/session.js";

export function asOption(): Option {
  return new Option("--as <name>", "your name, if this device has several");
}

export function withAllowOptions(command: Command): Command {
  return command
    .option(
      "--allow <peer>",
      "a name that may call; give it once for each",
      (peer: string, earlier: string[] = []) => [...earlier, peer],
    )
    .option("--allow-file <path>", "such names, one a line; read again when it changes")
    .hook("preAction", () => {
      const { allow, allowFile } = command.opts<AllowOptions>();
      if (!allow && allowFile === undefined)
        throw new UsageError("say who may call, with --allow NAME or --allow-file FILE");
    });
}

export function withAddressOptions(command: Command): Command {
  const address = new Option("--address <ipv6>", "publish this address of the device");
  return command
    .option("--interface <name>", "publish an address of this interface")
    .addOption(address.argParser(parseAddress).conflicts(["interface", "stable"]))
    .option("--stable", "publish the lasting address, never a temporary one");
}

export function sshDirOption(): Option {
  return new Option("--ssh-dir <path>", `the same, for keys that are not in ${SSHD_FOLDER}`);
}

/** The name that this device calls others as. */
export async function callerName(session: Session, as: string | undefined): Promise<string> {
  if (as !== undefined) return as;
  const names = await ownNames(session.server);
  if (names.length === 1) return names[0] as string;
  throw new UsageError(
    names.length === 0
      ? `this device has no name at ${session.server} to call as; run: densys provision NAME`
      : `this device has several names, such as ${names.slice(0, 2).map(quote).join(" and ")}; choose one with --as NAME`,
  );
}

/** Follows a rotation by another command, and opens the keys again only then. */
export async function keysOnDisk(session: Session, name: string): Promise<Owner> {
  let opened: { list: string; identities: [Identity, ...Identity[]] } | undefined;
  const keys = async (): Promise<[Identity, ...Identity[]]> => {
    const list = (await session.savedKeys(name)).map((key) => toHex(key.publicKey.key)).join();
    if (opened?.list !== list) opened = { list, identities: await session.identities(name) };
    return opened.identities;
  };
  await keys();
  return keys;
}

export function parsePort(text: string, least: number): number {
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError(`Give a port from ${least} to 65535.`);
}

export function parseHostAndPort(text: string, leastPort: number): { host: string; port: number } {
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:\s[\]]+)):(\d+)$/.exec(text) ?? [];
  const host = bracketed ?? plain;
  if (host && port) return { host, port: parsePort(port, leastPort) };
  throw new InvalidArgumentError("Write it like localhost:22 or [::1]:22.");
}

export function parseService(text: string): Service {
  if (/^\.{0,2}\//.test(text)) return { path: text };
  if (/:\d+$/.test(text) && !text.includes("/")) return parseHostAndPort(text, 1);
  throw new InvalidArgumentError(
    "Write it like localhost:22 or [::1]:22, or a Unix socket like /run/app.sock.",
  );
}

export function parseLabel(text: string): string {
  try {
    return foldService(text);
  } catch (error) {
    throw new InvalidArgumentError(`${messageOf(error)}.`);
  }
}

function parseAddress(text: string): string {
  const address = canonicalIpv6(text);
  if (address) return address;
  throw new InvalidArgumentError("Give an IPv6 address without a zone, prefix length or brackets.");
}
