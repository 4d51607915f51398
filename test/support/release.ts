import { createRequire } from "node:module";
import { join } from "node:path";
import { fixture } from "./files.js";
import { buildRelease, COMMITS } from "./release-build.mjs";
import { createDatabase, withSql } from "./server.js";

export const releaseFixture = (file) => fixture(`release-0.1/${file}`);

/** A database as 0.1 wrote it, not yet migrated. */
export async function releasedDatabase() {
  const url = await createDatabase();
  await withSql(url, (sql) => sql.unsafe(releaseFixture("database.sql").toString()).simple());
  return url;
}

/** The earlier releases, oldest first. */
export const VERSIONS = Object.keys(COMMITS);

/** Whether `version` has what came with the release `first`. */
export const isSince = (version, first) => VERSIONS.indexOf(version) >= VERSIONS.indexOf(first);

/** An earlier release's command and library, built from git once and kept. Needs "release". */
export async function earlierRelease(version) {
  const folder = await buildRelease(version);
  // Node loads these itself, as it does for a user's program, and Vite transforms nothing.
  const load = createRequire(join(folder, "package.json"));
  return {
    folder,
    load,
    command: [process.execPath, join(folder, "dist/src/cli/main.js")],
    library: load("densys/client"),
    since: (first) => isSince(version, first),
  };
}
