import { spawnSync } from "node:child_process";
import { chownSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { eventually, freePort, start, succeed } from "./processes.js";
import { withSql } from "./server.js";
import { SYSTEM_POSTGRES } from "./tools.js";

const NOBODY = 65_534;
/** Postgres and PgBouncer refuse to run as root. */
export const UNPRIVILEGED = process.getuid() === 0 ? { uid: NOBODY, gid: NOBODY, cwd: "/" } : {};

/** A folder for one test that an unprivileged process can use. */
export function unprivilegedDir() {
  const folder = mkdtempSync(join(tmpdir(), "densys-tests-"));
  if (UNPRIVILEGED.uid) chownSync(folder, NOBODY, NOBODY);
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  return folder;
}

/** Signals a Postgres that we started, backends and all. Each has a process group of its own. */
export function signalPostgres(postmaster, signal) {
  process.kill(postmaster, "SIGSTOP");
  const children =
    spawnSync("pgrep", ["-P", `${postmaster}`], { encoding: "utf8" }).stdout.match(/\d+/g) ?? [];
  for (const pid of [...children.map(Number), postmaster]) {
    try {
      process.kill(pid, signal);
    } catch {
      // A backend that had just ended.
    }
  }
}

/** The system's Postgres on a loopback port, for one test. With `primary`, as its standby. */
export async function systemPostgres(primary) {
  const [folder, port] = [join(unprivilegedDir(), "data"), await freePort()];
  const tool = (name, ...args) => [join(SYSTEM_POSTGRES, name), "-D", folder, ...args];
  await succeed(
    primary
      ? tool("pg_basebackup", "-R", "-c", "fast", "-d", primary.url)
      : tool("initdb", "-U", "densys", "-E", "UTF8", "--locale=C"),
    UNPRIVILEGED,
  );
  let running;
  const postgres = {
    port,
    folder,
    url: `postgres://densys@127.0.0.1:${port}/postgres`,
    sql: (work) => withSql(postgres.url, work),
    start: () =>
      eventually(() => {
        // It refuses to start while the backends of a killed one are still dying.
        if (!running || running.code !== undefined)
          running = start(
            tool("postgres", "-p", `${port}`, "-h", "127.0.0.1", "-k", folder),
            UNPRIVILEGED,
          );
        expect(running.stderr).toContain("ready to accept");
      }, 60_000),
    async kill() {
      if (running.code === undefined) signalPostgres(running.child.pid, "SIGKILL");
      await running.ended;
    },
    stop: () => running.stop("SIGQUIT"),
  };
  onTestFinished(postgres.stop);
  await postgres.start();
  return postgres;
}

/** PgBouncer in front of that Postgres, for one test. Gives its URL. */
export async function pgBouncer(postgres, mode) {
  const [port, folder] = [await freePort(), unprivilegedDir()];
  writeFileSync(join(folder, "users"), '"densys" ""\n');
  writeFileSync(
    join(folder, "config"),
    `[databases]\npostgres = host=127.0.0.1 port=${postgres.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}\n` +
      `unix_socket_dir =\nauth_type = trust\nauth_file = ${folder}/users\npool_mode = ${mode}\ndefault_pool_size = 40\n`,
  );
  const bouncer = start(["pgbouncer", join(folder, "config")], UNPRIVILEGED);
  onTestFinished(() => bouncer.stop());
  await eventually(() => expect(bouncer.stderr).toContain("process up"));
  return `postgres://densys@127.0.0.1:${port}/postgres`;
}
