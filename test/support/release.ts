import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { fixture } from "./files.js";
import { buildRelease } from "./release-build.mjs";
import { createDatabase, withSql } from "./server.js";

export const releaseFixture = (file) => fixture(`release-0.1/${file}`);

/** A database as 0.1 wrote it, not yet migrated. */
export async function releasedDatabase() {
  const url = await createDatabase();
  await withSql(url, (sql) => sql.unsafe(releaseFixture("database.sql").toString()).simple());
  return url;
}

/** An earlier release's command and library, built from git once and kept. Needs "release". */
export async function earlierRelease(version) {
  const folder = await buildRelease(version);
  return {
    command: [process.execPath, join(folder, "dist/src/cli/main.js")],
    library: await import(pathToFileURL(join(folder, "dist/src/client/index.js")).href),
  };
}
