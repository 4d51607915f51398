import { once } from "node:events";
import { connect } from "node:net";
import { type Command, InvalidArgumentError } from "commander";
import { locateSshd } from "../../peer/locate.js";
import { DensysError, messageOf } from "../../protocol/errors.js";
import { foldName } from "../../protocol/name.js";
import { quote } from "../../protocol/text.js";
import { port } from "../../service/setting-values.js";
import { type Session, withSession } from "../session.js";
import { parseDestination } from "../ssh/arguments.js";
import { knownHostsLines, runSsh } from "../ssh/run-ssh.js";
import { print } from "../terminal.js";
import { define } from "./define.js";

/** Marks the hosts that ssh_config hands to densys. */
const SUFFIX = /\.densys$/i;

export function addSshCommands(program: Command): void {
  define(program, "ssh <destination> [args...]", "log in to [USER@]NAME by its host keys", [
    "densys ssh laptop",
    "densys ssh alice@laptop -p 2222 uptime",
  ]).action(withSession(ssh));

  define(program, "ssh-known-hosts <host>", "print NAME.densys's host keys, for ssh_config", [
    "densys ssh-known-hosts laptop.densys",
  ]).action(withSession(knownHosts));

  define(program, "ssh-proxy <host>", "join stdin and stdout to its sshd, for ssh_config", [
    "densys ssh-proxy laptop.densys 22",
  ])
    .argument("[port]", "sshd's port", parsePort, 22)
    .action(withSession(proxy));
}

async function ssh(session: Session, destination: string, args: string[]): Promise<void> {
  const { user, name } = parseDestination(destination);
  const location = await locateSshd(session.client, name);
  process.exitCode = await runSsh({ user, name: foldName(name) }, location, args);
}

async function knownHosts(session: Session, host: string): Promise<void> {
  const { hostKeys } = await locateSshd(session.client, host.replace(SUFFIX, ""));
  // What has a meaning in known_hosts becomes "?", which stands for one character.
  const pattern = host.replace(/[ "#*,!@|\\]/g, "?");
  const lines = knownHostsLines(`${pattern},[${pattern}]:*`, hostKeys);
  if (session.json) session.result({ host, lines });
  else print(...lines);
}

async function proxy(session: Session, host: string, sshdPort: number): Promise<void> {
  const name = host.replace(SUFFIX, "");
  const { address } = await locateSshd(session.client, name);
  const socket = connect({ host: address, port: sshdPort, noDelay: true, keepAlive: true });
  process.stdin.pipe(socket).pipe(process.stdout);
  try {
    await once(socket, "close");
  } catch (error) {
    throw new DensysError("unreachable", `no connection to ${quote(name)}: ${messageOf(error)}`);
  } finally {
    process.stdin.destroy();
  }
}

function parsePort(text: string): number {
  try {
    return port(text);
  } catch (error) {
    throw new InvalidArgumentError(messageOf(error));
  }
}
