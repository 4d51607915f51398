import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { startEmbeddedPostgres } from "../../dist/src/store/embedded/embedded-postgres.js";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const children = [];

const databases = [];

export async function stopAll() {
  await Promise.all(children.filter((child) => child.kill()).map((child) => once(child, "exit")));
  await Promise.all(databases.map((database) => database.stop()));
}

/** An embedded Postgres for each set of names, so that no set pushes another out of the cache. */
export async function postgres(folder) {
  databases.push(await startEmbeddedPostgres(folder, console.warn));
  return databases.at(-1).url;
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
  return { url, port, peakMegabytes };
}

/** The real server, with its default logging and with metrics on. */
export async function densys(databaseUrl, env) {
  const dnsPort = await freePort();
  const settings = {
    DATABASE_URL: databaseUrl,
    DENSYS_RATE_LIMIT: "off",
    DENSYS_METRICS_PORT: "0",
    DENSYS_DNS_ZONE: "bench.test",
    DENSYS_DNS_PORT: `${dnsPort}`,
    ...env,
  };
  return {
    dnsPort,
    databaseUrl,
    ...(await serve(
      (port) => [process.execPath, here("../../dist/src/cli/main.js"), "serve", `--port=${port}`],
      settings,
    )),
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
