// @module-tag slow
import { existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { borrowEmbeddedPostgres } from "../../src/store/embedded/embedded-postgres.js";
import { fixture, repoPath, tempDir } from "../support/files.js";
import { CLI, eventually, run, spawnServer, start, succeed } from "../support/processes.js";
import { withSql } from "../support/server.js";

const env = { DENSYS_PORT: "0", npm_config_update_notifier: "false" };
const admin = (...args) => [...CLI, "admin", ...args];
const postgresRuns = () => existsSync(join(env.DENSYS_DATA_DIR, "postgres/postmaster.pid"));
const shell = (script, command) => ["bash", "-o", "pipefail", "-c", script, "bash", ...command];

async function inDatabase(work) {
  const { url, stop } = borrowEmbeddedPostgres(env.DENSYS_DATA_DIR);
  return withSql(url, work).finally(stop);
}

/** An export that cannot finish, since nobody reads it. */
async function stalledExport() {
  const exporting = start(admin("export"), { env });
  exporting.child.stdout.pause();
  await eventually(() => expect(exporting.child.stdout.readableLength).toBeGreaterThan(0));
  return exporting;
}

beforeAll(async () => {
  env.DENSYS_DATA_DIR = tempDir();
  await succeed(admin("import"), { env, input: fixture("formats/backup-1.jsonl") });
  const server = await spawnServer(env);
  await inDatabase(
    (sql) => sql`
    insert into names (name, display_name, revision, created_at, expires_at, folded_skeleton, scheme, registration_id, key)
    select i, i, 1, now(), now() + '1 year', i, 'ed25519', '', sha256(i::text::bytea) from generate_series(1, 5000) as i`,
  );
  await server.stop();
}, 60_000);

describe("a server under npm", { tags: "slow" }, () => {
  const LAUNCHERS = {
    "npm start": ["npm", "start", "--silent", "--", "--json"],
    npx: ["npx", "densys", "serve", "--json"],
    "npx with sh": ["npx", "--script-shell=sh", "densys", "serve", "--json"],
  };
  const options = () => ({
    env: { ...env, npm_config_cache: tempDir() },
    // A clone of its own, so that npx's install cannot rebuild the one under test.
    cwd: clone(),
    detached: true,
  });
  function clone() {
    const folder = tempDir();
    const { name, version, bin, scripts } = JSON.parse(readFileSync(repoPath("package.json")));
    const manifest = { name, version, bin, scripts: { start: scripts.start } };
    writeFileSync(join(folder, "package.json"), JSON.stringify(manifest));
    for (const path of ["dist", ".npmrc"]) symlinkSync(repoPath(path), join(folder, path));
    return folder;
  }
  function launch(command) {
    const npm = start(command, options());
    onTestFinished(async () => {
      try {
        process.kill(-npm.child.pid, "SIGTERM");
      } catch {
        // All of its process group has ended.
      }
      await eventually(() => expect(postgresRuns()).toBe(false));
    });
    return npm;
  }

  test.each([
    ["npm start", "SIGTERM"],
    ["npm start", "SIGHUP"],
    ["npx", "SIGINT"],
    ["npx with sh", "SIGTERM"],
    ["npx with sh", "SIGKILL"],
  ])("stops with its Postgres when %s gets %s", async (launcher, signal) => {
    const npm = launch(LAUNCHERS[launcher]);
    await eventually(() => expect(npm.stdout, npm.stderr).toContain("url"), 60_000);
    // This waits for all who hold its output.
    await npm.stop(signal);
    expect([npm.stderr.includes("stopping"), postgresRuns()]).toEqual([true, false]);
  });

  test("outlives a hang-up under nohup", async () => {
    const log = join(tempDir(), "log");
    const npm = launch(shell(`exec nohup "$@" > ${log} 2>&1`, LAUNCHERS["npm start"]));
    const url = await eventually(() => /http:[^"]+/.exec(readFileSync(log, "utf8"))[0], 60_000);
    process.kill(-npm.child.pid, "SIGHUP");
    await npm.ended;
    await sleep(1000);
    expect((await fetch(`${url}/readyz`)).status).toBe(200);
  });
});

describe("an admin command", () => {
  test.each([
    ["a closed pipe", '"$@" | head -c 1'],
    ["a full disk", '"$@" > /dev/full'],
  ])("fails to export into %s", async (_what, script) => {
    const { code, stderr } = await run(shell(script, admin("export")), { env });
    expect([code, postgresRuns()]).toEqual([1, false]);
    expect(stderr).toContain("the output is incomplete");
  });

  test.each(["SIGINT", "SIGTERM", "SIGHUP"])("leaves nothing behind at %s", async (signal) => {
    const folder = tempDir();
    const exporting = start(admin("export", join(folder, "backup")), { env });
    await eventually(() => expect(readdirSync(folder)).not.toEqual([]));
    expect((await exporting.stop(signal)).code).toBe(signal);
    expect([readdirSync(folder), postgresRuns()]).toEqual([[], false]);
  });

  test("can be interrupted while its reader stalls", async () => {
    const exporting = await stalledExport();
    exporting.child.kill("SIGINT");
    await eventually(() => expect(exporting.child.signalCode).toBe("SIGINT"));
    exporting.child.stdout.resume();
    expect(postgresRuns()).toBe(false);
  });

  test("runs beside others", async () => {
    await Promise.all([1, 2, 3, 4].map((name) => succeed(admin("show", `${name}`), { env })));
    expect(postgresRuns()).toBe(false);
  });

  test("hands its Postgres to a server, and keeps it when the server stops", async () => {
    const finish = async (exporting) => {
      exporting.child.stdout.resume();
      expect((await exporting.ended).code, exporting.stderr).toBe(0);
    };
    const first = await stalledExport();
    const server = await spawnServer(env);
    onTestFinished(() => server.stop());
    await finish(first);
    expect((await fetch(`${server.url}/1/key`)).status).toBe(200);
    const second = await stalledExport();
    expect((await server.stop()).code).toBe(0);
    await finish(second);
    expect([server.stderr.includes("starting it again"), postgresRuns()]).toEqual([false, false]);
  });
});
