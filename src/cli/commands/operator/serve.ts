import { once } from "node:events";
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { destination, pino, stdTimeFunctions } from "pino";
import type { Settings } from "../../../service/settings.js";
import { type RunningServer, startServer } from "../../../service/start-server.js";
import { untilInterrupted } from "../../io/lifetime.js";
import { outliveOutput } from "../../io/output.js";
import { print } from "../../io/terminal.js";
import { table } from "../common/describe.js";
import { DEFAULT_SERVER } from "../common/session.js";

const HEAP_CHECK_MS = 250;
/** More than requests alone ever fill. It takes a few thousand open streams. */
const LARGE_HEAP_BYTES = 100 * 2 ** 20;

/** Runs the server until it is interrupted. Logs go to stderr as JSON lines. */
export async function serve(settings: Settings, asJson: boolean): Promise<void> {
  keepHeapSmall();
  let server: RunningServer | undefined;
  const interrupted = untilInterrupted(settings.tlsCert ? () => server?.reloadTls() : undefined);
  outliveOutput();
  // A log that cannot be written, as on a full disk, must not stop the server or fill its memory.
  const stderr = destination({ dest: 2, sync: true, maxLength: 1 << 20 }).on("error", () => {});
  const formatters = { level: (level: string) => ({ level }) };
  const log = pino(
    { level: settings.logLevel, timestamp: stdTimeFunctions.isoTime, formatters },
    stderr,
  );

  server = await startServer(settings, log).catch((error) => {
    // Ctrl-C also reaches the programs that set Postgres up.
    interrupted.throwIfAborted();
    throw error;
  });
  const { url, port, dnsPort, metricsPort } = server;
  if (asJson) print(JSON.stringify({ url, port, dnsPort, metricsPort }));
  else print(...welcome(settings, server));

  if (!interrupted.aborted) await once(interrupted, "abort");
  log.info("stopping");
  await server.stop();
  // Whatever is still open, such as a socket to a frozen database, has nothing left to do.
  process.exit();
}

function welcome(settings: Settings, { url, dnsPort, metricsPort }: RunningServer): string[] {
  const densys = process.env.npm_command ? "npx densys" : "densys";
  const flag = url === DEFAULT_SERVER ? "" : ` --server ${url}`;
  const signed = settings.dnssec === "on" ? ", signed" : "";
  const rows = table([
    ["  data", settings.databaseUrl ? "in DATABASE_URL" : settings.dataDir],
    ["  DNS", settings.dnsZone && `${settings.dnsZone} on port ${dnsPort}${signed}`],
    ["  metrics", metricsPort === undefined ? undefined : `/metrics on port ${metricsPort}`],
  ]);
  return [
    `densys is serving ${url}`,
    ...rows,
    "",
    "Try it:",
    `  ${densys} provision alice${flag}`,
    `  curl -s ${url}/alice/key | od -An -tx1`,
    `or open ${url}/prov.html`,
  ];
}

/**
 * With memory to spare, V8 lets garbage grow to four times the live heap before it collects. We
 * allow a large heap a smaller share than a small one, which would be collected too often.
 */
export function keepHeapSmall(): void {
  let current: number | undefined;
  const adjust = (): void => {
    const percent = getHeapStatistics().used_heap_size < LARGE_HEAP_BYTES ? 80 : 20;
    if (percent !== current) setFlagsFromString(`--heap-growing-percent=${percent}`);
    current = percent;
  };
  adjust();
  setInterval(adjust, HEAP_CHECK_MS).unref();
}
