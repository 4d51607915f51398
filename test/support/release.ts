import { existsSync, mkdirSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { inject } from "vitest";
import { fixture, repoPath, tempDir } from "./files.js";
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

/** The earlier release's command and library, built from git once for each run. Needs "release". */
export async function earlierRelease() {
  const folder = join(inject("scratch"), RELEASE);
  if (!existsSync(folder)) {
    const cwd = join(tempDir(), "source");
    mkdirSync(cwd);
    const { bytes } = await succeed(["git", "archive", RELEASE], { cwd: repoPath() });
    await succeed(["tar", "--extract"], { cwd, input: bytes });
    symlinkSync(repoPath("node_modules"), join(cwd, "node_modules"));
    await succeed([process.execPath, "build.mjs"], { cwd });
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
