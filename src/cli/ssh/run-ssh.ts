import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { constants, tmpdir } from "node:os";
import { join } from "node:path";
import type { Location } from "../../peer/locate.js";
import { hasCode } from "../../protocol/errors.js";
import { formatSshKey, type SshHostKey } from "../../protocol/ssh-host-keys.js";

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

export function knownHostsLines(pattern: string, keys: SshHostKey[]): string[] {
  return keys.map((key) => `${pattern} ${formatSshKey(key)}`);
}

/** Runs OpenSSH's client against a located device, and gives its exit code. */
export async function runSsh(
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
