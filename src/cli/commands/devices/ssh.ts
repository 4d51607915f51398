// `densys ssh` and its helpers for ssh_config. They have OpenSSH accept only the host keys that the
// name's owner has signed, or has sent in a channel.

import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { Socket } from "node:net";
import { constants, tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { type Command, InvalidArgumentError } from "commander";
import { sourceToward } from "../../../peer/net/source-address.js";
import { DensysError, hasCode, messageOf } from "../../../protocol/base/errors.js";
import { quote, shellWord } from "../../../protocol/base/text.js";
import { foldName } from "../../../protocol/names/name.js";
import { formatSshKey, type SshHostKey } from "../../../protocol/records/ssh-host-keys.js";
import { port } from "../../../service/setting-values.js";
import { cannotRead, standardInput } from "../../io/input.js";
import { joinStdio } from "../../io/join-stdio.js";
import { print, warn } from "../../io/terminal.js";
import { ownNames } from "../../keys/inventory.js";
import { define } from "../common/define.js";
import { type Session, withSession } from "../common/session.js";
import { commandLine, flagsOf } from "./command-line.js";
import { asOption } from "./options.js";
import { showPath } from "./report.js";
import { type Destination, findDestination } from "./ssh-destination.js";
import { CONNECT_SECONDS, dial, findSshd, reachSshd } from "./ssh-paths.js";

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
/** With one of these, the user has chosen a way to the address. */
const OWN_ROUTE = ["proxycommand", "proxyjump", "bindaddress", "bindinterface"];
/** ssh gives this to the user's shell, of whatever kind, so the words that vary go in a variable. */
const PROXY_COMMAND = `/bin/sh -c 'eval "exec $DENSYS_SSH_PROXY"'`;
/** The exit code of ssh's own failures. */
const SSH_FAILED = 255;
/** Time for a lost SYN to be sent again. */
const PROBE_SECONDS = 2;
const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

export function addSshCommands(program: Command): void {
  define(program, "ssh <destination> [args...]", "log in to [USER@]NAME by its host keys", [
    "densys ssh laptop",
    "densys ssh alice@laptop -p 2222 uptime",
  ])
    .addOption(asOption())
    .action(withSession(ssh));

  define(program, "ssh-known-hosts <host>", "print NAME.densys's host keys, for ssh_config", [
    "densys ssh-known-hosts laptop.densys",
  ])
    .addOption(asOption())
    .action(withSession(knownHosts));

  define(program, "ssh-proxy <host>", "join stdin and stdout to its sshd, for ssh_config", [
    "densys ssh-proxy laptop.densys 22",
  ])
    .argument("[port]", "sshd's port", parsePort, 22)
    .addOption(asOption())
    .action(withSession(proxy));
}

interface Caller {
  as?: string;
}

/** Words that run `ssh-proxy` for a port. */
type Proxy = (port: string) => string[];

async function ssh(
  session: Session,
  first: string,
  others: string[],
  { as }: Caller,
  command: Command,
): Promise<void> {
  const words = [first, ...others];
  const before = takeSshOptions(words);
  const [text = "", ...after] = words;
  const destination = await findDestination(session, text);
  const { name } = destination;
  const sshd = await findSshd({ session, name, as });
  const canCall = as !== undefined || (await ownNames(session.server)).length > 0;
  const proxy: Proxy = (port) =>
    commandLine(session, command, "ssh-proxy", ...flagsOf({ as }), "--", `${name}.densys`, port);
  process.exitCode = await runSsh(
    destination,
    sshd,
    { before, after },
    canCall ? proxy : undefined,
  );
}

async function knownHosts(session: Session, host: string, { as }: Caller): Promise<void> {
  const { hostKeys } = await findSshd({ session, name: host.replace(SUFFIX, ""), as });
  // What has a meaning in known_hosts becomes "?", which stands for one character.
  const pattern = host.replace(/[ "#*,!@|\\]/g, "?");
  const lines = knownHostsLines(`${pattern},[${pattern}]:*`, hostKeys);
  if (session.json) session.result({ host, lines });
  else print(...lines);
}

async function proxy(
  session: Session,
  host: string,
  sshdPort: number,
  { as }: Caller,
): Promise<void> {
  const name = host.replace(SUFFIX, "");
  const socket = await reachSshd({ session, name, as }, sshdPort);
  if (!(socket instanceof Socket)) {
    showPath(session, socket);
    return joinStdio(socket);
  }
  const input = standardInput().on("error", (error) => socket.destroy(error));
  input.pipe(socket).pipe(process.stdout);
  try {
    await once(socket, "close");
  } catch (error) {
    if (input.errored) throw cannotRead(undefined, error);
    throw new DensysError("unreachable", `no connection to ${quote(name)}: ${messageOf(error)}`);
  } finally {
    input.destroy();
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
 * Rewrites the arguments of `densys ssh` as `… ssh OURS -- THEIRS`. Commander would
 * otherwise take the `--json` of a remote command for ours. Other commands' arguments are unchanged.
 */
export function withSshArgumentsApart(program: Command, args: string[]): string[] {
  const rest = [...args];
  const ours: string[] = [];
  // ssh has no long options.
  const takeOurs = (): void => {
    while (/^(--.|-h$)/.test(rest[0] ?? "")) {
      const hasValue = [...program.options, asOption()].some(
        ({ long, required }) => long === rest[0] && required,
      );
      ours.push(...rest.splice(0, hasValue ? 2 : 1));
    }
  };
  takeOurs();
  if (rest.shift() !== "ssh") return args;
  ours.push("ssh");
  const theirs = takeSshOptions(rest, takeOurs);
  const destination = rest.shift();
  if (destination === undefined) return ours;
  takeOurs();
  if (destination.startsWith("-")) theirs.push("--");
  return [...ours, "--", ...theirs, destination, ...rest];
}

/** Removes all that stands before the destination, and gives ssh's options among it. */
function takeSshOptions(words: string[], takeOthers = (): void => {}): string[] {
  const options: string[] = [];
  for (takeOthers(); /^-[^-]/.test(words[0] ?? ""); takeOthers())
    options.push(...words.splice(0, TAKES_VALUE.test(words[0] as string) ? 2 : 1));
  if (words[0] === "--") words.shift();
  return options;
}

function knownHostsLines(pattern: string, keys: SshHostKey[]): string[] {
  return keys.map((key) => `${pattern} ${formatSshKey(key)}`);
}

/** Runs OpenSSH's client against a located device, and gives its exit code. */
async function runSsh(
  { user, name }: Destination,
  { address, hostKeys }: { address?: string; hostKeys: SshHostKey[] },
  { before, after }: { before: string[]; after: string[] },
  proxy: Proxy | undefined,
): Promise<number> {
  // A plain name gets the user's own settings for that Host, whose case counts. No other reaches ssh.
  const host =
    [name, foldName(name)].find((one) => /^[A-Za-z0-9][\w.-]*$/.test(one)) ??
    address ??
    "densys.invalid";
  const alias = host.toLowerCase();
  const folder = await mkdtemp(join(tmpdir(), "densys-ssh-"));
  try {
    const knownHosts = join(folder, "known_hosts");
    await writeFile(knownHosts, `${knownHostsLines(alias, hostKeys).join("\n")}\n`);
    const options = [
      ...ONLY_THESE_KEYS,
      `UserKnownHostsFile="${knownHosts.replace(/["\\]/g, "\\$&").replaceAll("%", "%%")}"`,
      `HostKeyAlias=${alias}`,
      ...(address ? [`HostName=${address}`, "AddressFamily=inet6"] : []),
    ];
    const login = user === undefined ? [] : ["-l", user];
    // The first user wins, so the destination's keeps its place among the options.
    const theirs = [...before, ...login, host, ...after];
    const all = [...options.flatMap((option) => ["-o", option]), ...theirs];
    const setting = await settingsFor(all);
    if (address && (!proxy || OWN_ROUTE.some(setting)))
      return await runWithTimeout(all, setting, name, address);
    const DENSYS_SSH_PROXY = proxy?.(setting("port") ?? "22")
      .map(shellWord)
      .join(" ");
    return await run(["-o", `ProxyCommand=${PROXY_COMMAND}`, ...all], { DENSYS_SSH_PROXY });
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

type Settings = (key: string) => string | undefined;

/** An option of ours would overrule the user's, so ask ssh for theirs. The real run reports errors. */
async function settingsFor(args: string[]): Promise<Settings> {
  const { stdout } = await promisify(execFile)("ssh", ["-G", ...args]).catch(() => ({
    stdout: "",
  }));
  return (key) => new RegExp(`^${key} (.*)`, "m").exec(stdout)?.[1];
}

/** Adds a connect timeout unless the user has one, and says why a connection may have failed. */
async function runWithTimeout(
  args: string[],
  setting: Settings,
  name: string,
  address: string,
): Promise<number> {
  // A proxy has its own route, and the timeout would run while it asks for a password.
  if (!setting("port") || setting("proxycommand") || setting("proxyjump")) return run(args);
  const isUnset = setting("connecttimeout") === "none";
  const seconds = isUnset ? CONNECT_SECONDS : Number(setting("connecttimeout"));
  const start = performance.now();
  const code = await run(isUnset ? ["-o", `ConnectTimeout=${seconds}`, ...args] : args);
  if (code !== SSH_FAILED) return code;
  // ssh's stderr is the user's, so only the moment of its failure tells of a timeout.
  const late = (performance.now() - start) / 1000 - seconds * Number(setting("connectionattempts"));
  const hasTimedOut = seconds > 0 && late >= 0 && late < 3;
  if (hasTimedOut || !(await sourceToward(address).catch(() => undefined))) {
    // A login that worked can end with that code at that moment too, so see if the port answers.
    await dial(name, { address, port: Number(setting("port")) }, PROBE_SECONDS).then(
      (socket) => socket.destroy(),
      (error) => warn(messageOf(error)),
    );
  }
  return code;
}

async function run(args: string[], env: NodeJS.ProcessEnv = {}): Promise<number> {
  const child = spawn("ssh", args, { stdio: "inherit", env: { ...process.env, ...env } });
  for (const signal of SIGNALS) process.on(signal, () => child.kill(signal));
  try {
    const [code, signal] = await once(child, "exit");
    return code ?? 128 + constants.signals[signal as NodeJS.Signals];
  } catch (error) {
    if (!hasCode(error, "ENOENT")) throw error;
    throw new Error("there is no ssh on the PATH; install OpenSSH's client, 8.5 or later");
  }
}
