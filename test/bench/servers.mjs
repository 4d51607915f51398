import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { startEmbeddedPostgres } from "../../dist/src/store/embedded/embedded-postgres.js";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
export const OUR_BUILD = here("../..");
export const commandOf = (build) => join(build, "dist/src/cli/main.js");
export const [ZONE, INVITE] = ["bench.test", "bench"];
const children = [];
const databases = new Set();

const stop = async (child) => child.kill() && once(child, "exit");

export async function stopAll() {
  await Promise.all(children.map(stop));
  await Promise.all([...databases].map((database) => database.stop()));
}

/** An embedded Postgres for each set of names, so that no set pushes another out of the cache. */
export async function postgres(folder) {
  const running = await startEmbeddedPostgres(folder, console.warn);
  const database = {
    url: running.url,
    pid: Number.parseInt(readFileSync(join(folder, "postgres/postmaster.pid"), "utf8"), 10),
    stop: () => databases.delete(database) && running.stop(),
  };
  databases.add(database);
  return database;
}

/** The processor time that these processes and their children have used. */
export function processorSeconds(...pids) {
  const { stdout } = spawnSync("pgrep", ["-P", pids.join()], { encoding: "utf8" });
  return [...pids, ...(stdout.match(/\d+/g) ?? [])]
    .flatMap((pid) => {
      try {
        return readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1].split(" ").slice(11, 15);
      } catch {
        // A backend that has just ended.
        return [];
      }
    })
    .reduce((seconds, ticks) => seconds + ticks / 100, 0);
}

export async function freePort() {
  const server = createServer().listen(0);
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** `commandFor` gives the command that serves a port. Resolves once that answers HTTP. */
export async function serve(commandFor, env, stderr = "inherit") {
  const port = await freePort();
  const [program, ...args] = await commandFor(port);
  const child = spawn(program, args, {
    env: { PATH: process.env.PATH, ...env },
    stdio: ["ignore", "ignore", stderr],
  });
  children.push(child);
  const url = `http://[::1]:${port}`;
  while (!(await fetch(url).catch(() => false))) {
    if (child.exitCode !== null) throw new Error(`${program} did not start`);
    await sleep(100);
  }
  const peakMegabytes = () =>
    /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))[1] / 1024;
  return {
    url,
    port,
    pid: child.pid,
    peakMegabytes,
    processorSeconds: () => ({ server: processorSeconds(child.pid), postgres: 0 }),
    stop: () => stop(child),
  };
}

/** The real server, with its default logging and with metrics on. */
export async function densys(database, env, build = OUR_BUILD) {
  const [dnsPort, metricsPort] = [await freePort(), await freePort()];
  const server = await serve(
    (port) => [process.execPath, commandOf(build), "serve", `--port=${port}`],
    {
      DATABASE_URL: database.url,
      DENSYS_RATE_LIMIT: "off",
      DENSYS_METRICS_PORT: `${metricsPort}`,
      DENSYS_DNS_ZONE: ZONE,
      DENSYS_INVITE_TOKEN: INVITE,
      DENSYS_DNS_PORT: `${dnsPort}`,
      ...env,
    },
  );
  return {
    ...server,
    dnsPort,
    database,
    processorSeconds: () => ({
      ...server.processorSeconds(),
      postgres: processorSeconds(database.pid),
    }),
    async metric(name) {
      const text = await (await fetch(`http://localhost:${metricsPort}/metrics`)).text();
      return Number(new RegExp(`^${name} (.*)`, "m").exec(text)[1]);
    },
  };
}

export const baseline = () => serve((port) => [process.execPath, here("baseline.mjs"), `${port}`]);
