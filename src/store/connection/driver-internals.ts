// Every use of an undocumented part of the `postgres` driver. There are two, and neither is for
// speed:
//
// Its `open` option and its startup.js let us choose how each connection is opened. The driver
// alone cannot fall back to or from TLS as psql does, retry without the settings that a pooler
// refuses, or say why each host failed.
//
// A query's `connection` ties a commit to the warning that its synchronous standby never confirmed
// it.
//
// So package.json pins the driver's exact version, and test/store/driver-internals.test.ts fails if
// an upgrade changes either.

import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";
import type { Host } from "./destination.js";
import type { Encryption } from "./tls.js";

type Open = (
  options: { prepare: boolean; passfile: string | null },
  signal: { aborted: boolean },
  firstHost?: number,
) => Promise<object>;

const driver = pathToFileURL(createRequire(import.meta.url).resolve("postgres"));
const { open }: { open: Open } = await import(new URL("startup.js", driver).href);

/** The pool's request for one new connection. */
interface ConnectionRequest {
  /** The index of the host to try first. The pool moves it on after a failover. */
  firstHost: number;
  isAborted(): boolean;
  /** Tries one host in one way. */
  open(
    host: Host,
    ssl: Encryption,
    settings: Record<string, string>,
    passwordFile: string | undefined,
  ): Promise<object>;
  /** Turns prepared statements off for the whole pool. */
  stopPreparing(): void;
}

/** Gives what `request.open` gave, and the index of the host that it came from. */
export type Dialler = (
  request: ConnectionRequest,
) => Promise<{ connection: object; hostIndex: number }>;

/** The driver's options that make a pool open its connections through `dial`. */
export function openingThrough(dial: Dialler): { open: Open } {
  return {
    async open(options, signal, firstHost = 0) {
      const { connection, hostIndex } = await dial({
        firstHost,
        isAborted: () => signal.aborted,
        open({ name, port, socket }, ssl, settings, passwordFile) {
          const single = {
            ...options,
            host: [name],
            port: [port],
            path: socket,
            ssl,
            passfile: passwordFile ?? options.passfile,
            connection: settings,
          };
          return open(single, signal);
        },
        stopPreparing() {
          options.prepare = false;
        },
      });
      return Object.assign(connection, { index: hostIndex });
    },
  };
}

/** The connection that a query or a batch was sent on, numbered as on the `postgres:notice` channel. */
export function connectionIdOf(query: unknown): number | undefined {
  return (query as { connection?: { id: number } }).connection?.id;
}
