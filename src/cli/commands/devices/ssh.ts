import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { connect } from "node:net";
import { constants, tmpdir } from "node:os";
import { join } from "node:path";
import { type Command, InvalidArgumentError } from "commander";
import { type Location, locateSshd } from "../../../peer/locate.js";
import { DensysError, hasCode, messageOf } from "../../../protocol/base/errors.js";
import { quote } from "../../../protocol/base/text.js";
import { foldName } from "../../../protocol/names/name.js";
import { formatSshKey, type SshHostKey } from "../../../protocol/records/ssh-host-keys.js";
import { port } from "../../../service/setting-values.js";
import { UsageError } from "../../io/failure.js";
import { print } from "../../io/terminal.js";
import { define } from "../common/define.js";
import { type Session, withSession } from "../common/session.js";

// `densys ssh` and its helpers for ssh_config. They have OpenSSH accept only the host keys that the
// name's owner has signed.

/** Marks the hosts that ssh_config hands to densys. */
const SUFFIX = /\.densys$/i;

/** Short options of ssh whose last one takes the next argument as its value. */
const TAKES_VALUE = /^-[^BbcDEeFIiJLlmOoPpQRSWw]*[BbcDEeFIiJLlmOoPpQRSWw]$/;

/** ssh keeps the first value that it is given, so these overrule later options and its own files. */
const ONLY_THESE_KEYS = [
  "StrictHostKeyChecking=yes",
  "GlobalKnownHostsFile=none",
  "KnownHostsCommand=none",
  "VerifyHostKeyDNS=no",
  "NoHostAuthenticationForLocalhost=no",
  "UpdateHostKeys=no",
  "CheckHostIP=no",
  "CanonicalizeHostname=no",
  // A shared connection was checked against other keys, or may lead elsewhere.
  "ControlPath=none",
];
const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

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

/**
 * Rewrites the arguments of `densys ssh` as `… ssh OURS -- DESTINATION THEIRS`. Commander would
 * otherwise take the `--json` of a remote command for ours. Other commands' arguments are unchanged.
 */
export function withSshArgumentsApart(program: Command, args: string[]): string[] {
  const rest = [...args];
  const ours: string[] = [];
  const theirs: string[] = [];
  // ssh has no long options.
  const takeOurs = (): void => {
    while (/^(--.|-h$)/.test(rest[0] ?? "")) {
      const hasValue = program.options.some(({ long, required }) => long === rest[0] && required);
      ours.push(...rest.splice(0, hasValue ? 2 : 1));
    }
  };
  takeOurs();
  if (rest.shift() !== "ssh") return args;
  ours.push("ssh");
  for (takeOurs(); /^-[^-]/.test(rest[0] ?? ""); takeOurs())
    theirs.push(...rest.splice(0, TAKES_VALUE.test(rest[0] as string) ? 2 : 1));
  if (rest[0] === "--") rest.shift();
  const destination = rest.shift();
  if (destination === undefined) return ours;
  takeOurs();
  return [...ours, "--", destination, ...theirs, ...rest];
}

/** The first "@" ends the user, since a name may have more. */
function parseDestination(destination: string): { user?: string; name: string } {
  const at = destination.indexOf("@");
  const name = destination.slice(at + 1);
  if (name === "") throw new UsageError("give the device as NAME or USER@NAME");
  return { user: at > 0 ? destination.slice(0, at) : undefined, name };
}

function knownHostsLines(pattern: string, keys: SshHostKey[]): string[] {
  return keys.map((key) => `${pattern} ${formatSshKey(key)}`);
}

/** Runs OpenSSH's client against a located device, and gives its exit code. */
async function runSsh(
  { user, name }: { user?: string; name: string },
  { address, hostKeys }: Location,
  args: string[],
): Promise<number> {
  // A plain name gets the user's own settings for that Host. Any other never reaches ssh.
  const host = /^[a-z0-9][a-z0-9._-]*$/.test(name) ? name : address;
  const folder = await mkdtemp(join(tmpdir(), "densys-ssh-"));
  try {
    const knownHosts = join(folder, "known_hosts");
    await writeFile(knownHosts, `${knownHostsLines(host, hostKeys).join("\n")}\n`);
    const options = [
      ...ONLY_THESE_KEYS,
      `UserKnownHostsFile="${knownHosts.replace(/["\\]/g, "\\$&").replaceAll("%", "%%")}"`,
      `HostKeyAlias=${host}`,
      `HostName=${address}`,
      "AddressFamily=inet6",
    ];
    const login = user === undefined ? [] : ["-l", user];
    return await run([...options.flatMap((option) => ["-o", option]), ...login, host, ...args]);
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

async function run(args: string[]): Promise<number> {
  const child = spawn("ssh", args, { stdio: "inherit" });
  for (const signal of SIGNALS) process.on(signal, () => child.kill(signal));
  try {
    const [code, signal] = await once(child, "exit");
    return code ?? 128 + constants.signals[signal as NodeJS.Signals];
  } catch (error) {
    if (!hasCode(error, "ENOENT")) throw error;
    throw new Error("there is no ssh on the PATH; install OpenSSH's client, 8.5 or later");
  }
}
