import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { fixture } from "./files.js";
import { buildRelease, RELEASE } from "./release-build.mjs";
import { createDatabase, withSql } from "./server.js";

export const releaseFixture = (file) => fixture(`release-${RELEASE}/${file}`);

/** A database as the earlier release wrote it, not yet migrated. */
export async function releasedDatabase() {
  const url = await createDatabase();
  await withSql(url, (sql) => sql.unsafe(releaseFixture("database.sql").toString()).simple());
  return url;
}

/** The earlier release's command and library, built from git once and kept. Needs "release". */
export async function earlierRelease() {
  const folder = await buildRelease();
  return {
    command: [process.execPath, join(folder, "dist/src/cli/main.js")],
    library: await import(pathToFileURL(join(folder, "dist/src/client/index.js")).href),
  };
}
