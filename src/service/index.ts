// `densys/server`, for Node: a phonebook inside your own process, by default one to throw away.

import { spawn } from "node:child_process";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pino } from "pino";
import { inOptionTerms, settingsFrom } from "./server-options.js";
import type { Settings } from "./settings.js";
import { startServer as start } from "./start-server.js";

/** The settings of `densys serve` in camel case: `dnsZone` is `--dns-zone`. */
export type ServerOptions = { [Name in keyof Settings]?: Settings[Name] | undefined };

export interface Server {
  /** Such as "http://localhost:41234". */
  readonly url: string;
  readonly port: number;
  /** Set if `dnsZone` was given. */
  readonly dnsPort: number | undefined;
  /** Set if `metricsPort` was given. */
  readonly metricsPort: number | undefined;
  /** Ends watches, lets requests finish, and removes a temporary database. Safe to repeat. */
  stop(): Promise<void>;
}

/**
 * Starts a phonebook that is ready when the promise resolves. The defaults suit a test: free ports
 * on loopback, a temporary database, a trivial CAPTCHA, no rate limits and no log.
 */
export async function startServer(options: ServerOptions = {}): Promise<Server> {
  const settings = settingsFrom(options);
  const folder = settings.databaseUrl || settings.dataDir ? undefined : await temporaryFolder();
  try {
    const dataDir = folder?.path ?? settings.dataDir;
    const log = pino({ level: settings.logLevel }, process.stderr);
    const { url, port, dnsPort, metricsPort, stop } = await start({ ...settings, dataDir }, log);
    let stopped: Promise<void> | undefined;
    const stopOnce = (): Promise<void> => (stopped ??= stop().finally(() => folder?.remove()));
    return { url, port, dnsPort, metricsPort, stop: stopOnce };
  } catch (error) {
    await folder?.remove();
    throw inOptionTerms(error);
  }
}

/** `read` returns when this process dies. The second `rm` is for a Postgres that was still writing. */
const CLEANUP_SCRIPT = 'read -r _; rm -rf "$0"; sleep 2; rm -rf "$0"';

/**
 * A private folder that also goes if this process is killed, as test runners' workers are. A
 * Postgres in it then stops by itself within a minute, when it misses its lock file.
 */
async function temporaryFolder(): Promise<{ path: string; remove(): Promise<void> }> {
  const path = await mkdtemp(join(tmpdir(), "densys-"));
  // In a process group of its own, so that Ctrl-C spares it.
  const cleaner = spawn("/bin/sh", ["-c", CLEANUP_SCRIPT, path], {
    stdio: ["pipe", "ignore", "ignore"],
    detached: true,
  });
  const ended = new Promise((done) => cleaner.on("close", done).on("error", done));
  return {
    path,
    async remove() {
      try {
        await rm(path, { recursive: true, force: true, maxRetries: 5 });
      } finally {
        cleaner.kill("SIGKILL");
        await ended;
      }
    },
  };
}
