// Importing a million names into the log takes minutes, so each set of names is made once and kept.
// A run works on a copy, and so starts from the same data as every other.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { loadavg } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { buildRelease } from "../support/release-build.mjs";
import {
  changeToBlake2b,
  IDLE,
  insertNames,
  NAMES,
  query,
  setLastUse,
  storeVrfProofs,
} from "./dataset.mjs";
import { densys, OUR_BUILD, postgres, processorSeconds } from "./servers.mjs";

const KEPT = join(OUR_BUILD, ".cache/bench");

const migrate = async (build, url) =>
  (await import(pathToFileURL(join(build, "dist/src/store/migrate.js")))).migrate(url);

async function timeImport(database) {
  const [startedAt, usedBefore] = [performance.now(), processorSeconds(database.pid)];
  const server = await densys(database);
  do await sleep(1000);
  while (await server.metric("densys_log_importing"));
  const figures = {
    seconds: (performance.now() - startedAt) / 1000,
    processorSeconds: processorSeconds(server.pid, database.pid) - usedBefore,
    peakMegabytes: server.peakMegabytes(),
    load: loadavg()[1],
  };
  await server.stop();
  return figures;
}

/** Gives a set's folder, and the `note` that `fill` left. It starts empty, or as a copy of `base`. */
async function kept(name, fill, base) {
  const [folder, note] = [join(KEPT, name), join(KEPT, `${name}.json`)];
  if (!existsSync(note)) {
    const from = await base?.();
    console.error(`making the data set ${name}, which is kept in ${KEPT}`);
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(KEPT, { recursive: true });
    if (from) execFileSync("cp", ["-a", from.folder, folder]);
    const database = await postgres(folder);
    const figures = await fill(database);
    await query(database.url, (sql) => sql`vacuum (analyze, freeze)`);
    await database.stop();
    writeFileSync(note, JSON.stringify(figures ?? {}));
  }
  return { folder, note: JSON.parse(readFileSync(note, "utf8")) };
}

/** Its note says what the import took. */
export const importedSet = (count = NAMES) =>
  kept(`${count}`, async (database) => {
    await migrate(OUR_BUILD, database.url);
    await insertNames(database.url, count);
    return timeImport(database);
  });

export const mainSet = () =>
  kept(`${NAMES}-proved`, ({ url }) => query(url, storeVrfProofs), importedSet);

export async function alteredSet() {
  const alter = async (sql) => {
    await changeToBlake2b(sql);
    await setLastUse(sql, IDLE);
  };
  const set = await kept(`${NAMES}-altered`, ({ url }) => query(url, alter), importedSet);
  return { ...set, idle: IDLE };
}

export async function releasedSet() {
  const build = await buildRelease("0.1");
  const set = await kept(`${NAMES}-at-0.1`, async ({ url }) => {
    await migrate(build, url);
    await insertNames(url);
  });
  return { ...set, build };
}

/** Starts a Postgres in `folder`, on a copy of a kept set. */
export async function copyOf({ folder: source, build = OUR_BUILD, idle = 0 }, folder) {
  execFileSync("cp", ["-a", source, folder]);
  // So that the disk is not still busy with the copy while commits are timed.
  execFileSync("sync", ["--file-system", folder]);
  const database = await postgres(folder);
  await migrate(build, database.url);
  await query(database.url, async (sql) => {
    await setLastUse(sql, idle);
    // A server that has run for a while has its names in memory, as etcd has from its start.
    await sql`create extension pg_prewarm`;
    await sql`select pg_prewarm('names'), pg_prewarm('names_pkey')`;
  });
  return database;
}
