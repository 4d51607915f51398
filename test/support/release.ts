import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { fixture, repoPath } from "./files.js";
import { succeed } from "./processes.js";
import { createDatabase, withSql } from "./server.js";
import { RELEASE } from "./tools.js";

export const releaseFixture = (file) => fixture(`release-${RELEASE}/${file}`);

/** A database as the earlier release wrote it, not yet migrated. */
export async function releasedDatabase() {
  const url = await createDatabase();
  await withSql(url, (sql) => sql.unsafe(releaseFixture("database.sql").toString()).simple());
  return url;
}

/** The earlier release's command and library, built from git once and kept. Needs "release". */
export async function earlierRelease() {
  const folder = repoPath(".cache", `release-${RELEASE}`);
  if (!existsSync(folder)) {
    mkdirSync(dirname(folder), { recursive: true });
    const cwd = mkdtempSync(`${folder}.`);
    const { bytes } = await succeed(["git", "archive", RELEASE], { cwd: repoPath() });
    await succeed(["tar", "--extract", "--exclude=test", "--exclude=biome.json"], {
      cwd,
      input: bytes,
    });
    // With the dependencies that it was released with.
    await succeed(["npm", "ci", "--prefer-offline", "--no-audit"], { cwd });
    try {
      renameSync(cwd, folder);
    } catch {
      // Another suite was quicker.
      rmSync(cwd, { recursive: true });
    }
  }
  return {
    command: [process.execPath, join(folder, "dist/src/cli/main.js")],
    library: await import(pathToFileURL(join(folder, "dist/src/client/index.js")).href),
  };
}
