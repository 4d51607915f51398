import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";
import postgres from "postgres";
import { hasCode, messageOf } from "../../protocol/base/errors.js";
import { type Destination, describeHost, type Host } from "./destination.js";
import { FORMATS, PATIENCE } from "./session.js";
import type { Encryption } from "./tls.js";

type Open = (
  options: { prepare: boolean; passfile: string | null },
  signal: { aborted: boolean },
  firstHost?: number,
) => Promise<object>;

// The driver lets us replace its way of opening a connection, but does not export the one that we
// build on. That is why package.json names its exact version.
const driver = pathToFileURL(createRequire(import.meta.url).resolve("postgres"));
const { open }: { open: Open } = await import(new URL("startup.js", driver).href);

/** How a pooler refuses a setting that it cannot keep for us. */
const UNSUPPORTED_SETTING = ["08P01", "0A000"];

/** Opens connections as psql does: host by host, with and without TLS, keeping every reason. */
export function dialler(destination: Destination): Open {
  const { hosts, encryptions, settings, passwordFile, driverOptions } = destination;
  let isPooled = false;

  return async (options, signal, firstHost = 0) => {
    const attempt = async (host: Host, ssl: Encryption): Promise<object> => {
      const openWith = (more: object): Promise<object> => {
        const single = {
          ...options,
          host: [host.name],
          port: [host.port],
          path: host.socket,
          ssl,
          passfile: passwordFile ?? options.passfile,
          connection: { ...settings, ...more, ...FORMATS },
        };
        return open(single, signal);
      };
      try {
        return await openWith(isPooled ? {} : PATIENCE);
      } catch (error) {
        if (!UNSUPPORTED_SETTING.some((code) => hasCode(error, code))) throw error;
        const ready = await openWith({});
        isPooled = true;
        // A pooler may run each statement on another connection, which has not prepared it.
        if (!driverOptions.prepare) options.prepare = false;
        return ready;
      }
    };

    const failures: Failure[] = [];
    for (let step = 0; step < hosts.length; step++) {
      const index = (firstHost + step) % hosts.length;
      const host = hosts[index] as Host;
      const ways: Encryption[] = host.socket ? [false] : encryptions;
      for (const ssl of ways) {
        try {
          return Object.assign(await attempt(host, ssl), { index });
        } catch (error) {
          if (signal.aborted) throw error;
          const isExpected =
            ssl === ways[0] && ways.length > 1 && hasCode(error, "SSL_NOT_SUPPORTED");
          if (!isExpected) failures.push({ host, error: error as Failure["error"] });
          if (isFinal(error as Failure["error"])) break;
        }
      }
    }
    throw summary(failures);
  };
}

interface Failure {
  host: Host;
  error: NodeJS.ErrnoException;
}

const REASONS: Record<string, string> = {
  CONNECT_TIMEOUT: "no answer within connect_timeout",
  CONNECTION_DESTROYED: "it is a standby, and densys needs the primary",
};

/** Whether turning TLS on or off could make no difference. */
function isFinal(error: NodeJS.ErrnoException): boolean {
  if (error instanceof postgres.PostgresError) return !/^(28000|28P01|08P01)$/.test(error.code);
  return (
    error instanceof AggregateError ||
    ["connect", "getaddrinfo"].includes(error.syscall ?? "") ||
    (error.code ?? "") in REASONS
  );
}

/** What a server said comes first: a wrong password matters more than a host that is down. */
function summary(failures: Failure[]): Error {
  const rank = ({ error }: Failure): number => (error instanceof postgres.PostgresError ? 0 : 1);
  const sorted = failures.toSorted((a, b) => rank(a) - rank(b));
  const reasons = sorted.map(
    ({ host, error }) => `${describeHost(host)}: ${REASONS[error.code ?? ""] ?? messageOf(error)}`,
  );
  // The driver tells by the code whether to try again.
  return Object.assign(new Error([...new Set(reasons)].join("; ")), {
    code: sorted[0]?.error.code,
  });
}
