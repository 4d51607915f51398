import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { startEmbeddedPostgres } from "../../dist/src/store/embedded/embedded-postgres.js";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
export const OUR_BUILD = here("../..");
export const commandOf = (build) => join(build, "dist/src/cli/main.js");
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

async function freePort() {
  const server = createServer().listen(0);
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** `commandFor` gives the command that serves a port. Resolves once that answers HTTP. */
async function serve(commandFor, env) {
  const port = await freePort();
  const [program, ...args] = await commandFor(port);
  const child = spawn(program, args, {
    env: { PATH: process.env.PATH, ...env },
    stdio: ["ignore", "ignore", "inherit"],
  });
  children.push(child);
  const url = `http://[::1]:${port}`;
  while (!(await fetch(url).catch(() => false))) {
    if (child.exitCode !== null) throw new Error(`${program} did not start`);
    await sleep(100);
  }
  const peakMegabytes = () =>
    /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))[1] / 1024;
  return { url, port, pid: child.pid, peakMegabytes, stop: () => stop(child) };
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
      DENSYS_DNS_ZONE: "bench.test",
      DENSYS_DNS_PORT: `${dnsPort}`,
      ...env,
    },
  );
  return {
    ...server,
    dnsPort,
    database,
    /** Its own and its Postgres's. */
    processorSeconds: () => processorSeconds(server.pid, database.pid),
    async metric(name) {
      const text = await (await fetch(`http://localhost:${metricsPort}/metrics`)).text();
      return Number(new RegExp(`^${name} (.*)`, "m").exec(text)[1]);
    },
  };
}

export const baseline = (kind) =>
  serve((port) => [process.execPath, here("baseline.mjs"), kind, `${port}`]);

export const nginx = (folder) =>
  serve((port) => {
    writeFileSync(join(folder, "key"), Buffer.alloc(64));
    const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
      .map((kind) => `${kind}_temp_path ${folder};`)
      .join("");
    const site = `server { listen [::1]:${port}; root ${folder}; rewrite ^ /key break; }`;
    const http = `access_log off; keepalive_requests 1000000; open_file_cache max=10; ${temporary} ${site}`;
    writeFileSync(
      join(folder, "nginx.conf"),
      `daemon off; master_process off; pid nginx.pid; events {} http { ${http} }`,
    );
    return ["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"];
  });

/** One member with its default durability, holding `count` keys with 64-byte values. */
export async function etcd(folder, count) {
  const server = await serve(async (port) => {
    const [client, peer] = [`http://[::1]:${port}`, `http://127.0.0.1:${await freePort()}`];
    const urls = [
      `--listen-client-urls=${client}`,
      `--advertise-client-urls=${client}`,
      `--listen-peer-urls=${peer}`,
    ];
    return [
      "etcd",
      `--data-dir=${folder}/etcd`,
      ...urls,
      "--max-txn-ops=2000",
      "--logger=zap",
      "--log-level=fatal",
    ];
  });
  const value = Buffer.alloc(64, 1).toString("base64");
  for (let start = 0; start < count; start += 2000) {
    const success = Array.from({ length: 2000 }, (_, i) => ({
      requestPut: { key: `dev${String(start + i).padStart(9, "0")}`, value },
    }));
    const response = await fetch(`${server.url}/v3/kv/txn`, {
      method: "POST",
      body: JSON.stringify({ success }),
    });
    if (!(await response.json()).succeeded) throw new Error("cannot load etcd");
  }
  return server;
}
