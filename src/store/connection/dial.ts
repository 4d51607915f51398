import postgres from "postgres";
import { hasCode, messageOf } from "../../protocol/base/errors.js";
import { type Destination, describeHost, type Host } from "./destination.js";
import type { Dialler } from "./driver-internals.js";
import { FORMATS, NO_TIMEOUTS } from "./session.js";
import type { Encryption } from "./tls.js";

/** How a pooler refuses a setting that it cannot keep for us. */
const UNSUPPORTED_SETTING = ["08P01", "0A000"];

/** Opens connections as psql does: host by host, with and without TLS, keeping every reason. */
export function dialler(destination: Destination): Dialler {
  const { hosts, encryptions, settings, passwordFile, driverOptions } = destination;
  let isPooled = false;

  return async (request) => {
    const attempt = async (host: Host, ssl: Encryption): Promise<object> => {
      const openWith = (more: object): Promise<object> =>
        request.open(host, ssl, { ...settings, ...more, ...FORMATS }, passwordFile);
      try {
        return await openWith(isPooled ? {} : NO_TIMEOUTS);
      } catch (error) {
        if (!UNSUPPORTED_SETTING.some((code) => hasCode(error, code))) throw error;
        const ready = await openWith({});
        isPooled = true;
        // A pooler may run each statement on another connection, which has not prepared it.
        if (!driverOptions.prepare) request.stopPreparing();
        return ready;
      }
    };

    const failures: Failure[] = [];
    for (let step = 0; step < hosts.length; step++) {
      const index = (request.firstHost + step) % hosts.length;
      const host = hosts[index] as Host;
      const ways: Encryption[] = host.socket ? [false] : encryptions;
      for (const ssl of ways) {
        try {
          return { connection: await attempt(host, ssl), hostIndex: index };
        } catch (error) {
          if (request.isAborted()) throw error;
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
