// Importing a million names into the log takes minutes, so each set of names is made once and kept.
// A run works on a copy, and so starts from the same data as every other.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { loadavg } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { insertNames, query } from "./dataset.mjs";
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
    processorSeconds: server.processorSeconds() - usedBefore,
    peakMegabytes: server.peakMegabytes(),
    load: loadavg()[1],
  };
  await server.stop();
  return figures;
}

/** Gives the folder of that set, and what its import took. Another `build` has no log to import into. */
export async function keptDataset(name, { build = OUR_BUILD, ...names }) {
  const [folder, note] = [join(KEPT, name), join(KEPT, `${name}.json`)];
  if (!existsSync(note)) {
    console.error(`making the data set ${name}, which is kept in ${KEPT}`);
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(KEPT, { recursive: true });
    const database = await postgres(folder);
    await migrate(build, database.url);
    await insertNames(database.url, names);
    const imported = build === OUR_BUILD ? await timeImport(database) : {};
    await query(database.url, (sql) => sql`vacuum (analyze, freeze)`);
    await database.stop();
    writeFileSync(note, JSON.stringify(imported));
  }
  return { folder, imported: JSON.parse(readFileSync(note, "utf8")) };
}

/** Starts a Postgres in `folder`, on a copy of a kept set whose names were last used `idleDays` ago. */
export async function copyOf(kept, folder, { build = OUR_BUILD, idleDays = 0 }) {
  execFileSync("cp", ["-a", kept.folder, folder]);
  // So that the disk is not still busy with the copy while commits are timed.
  execFileSync("sync", ["--file-system", folder]);
  const database = await postgres(folder);
  await migrate(build, database.url);
  await query(database.url, async (sql) => {
    // A name that has lain for a day would be renewed by its first lookup.
    const expiry = () => sql`now() + ${732 - idleDays}::int * interval '1 day'`;
    const [{ isRight }] = await sql`
      select expires_at - (${expiry()}) between '-12 hours' and '0' as "isRight" from names limit 1`;
    if (isRight) return;
    await sql`update names set expires_at = ${expiry()}`;
    await sql`vacuum (full, analyze) names`;
    await sql`vacuum (freeze) names`;
    await sql`checkpoint`;
  });
  return database;
}
