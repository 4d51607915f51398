// `densys/server`, for Node: a phonebook inside your own process, by default one to throw away.

import { pino } from "pino";
import { inOptionTerms, settingsFrom } from "./server-options.js";
import type { Settings } from "./settings.js";
import { startServer as start } from "./start-server.js";
import { temporaryFolder } from "./temporary-folder.js";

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
