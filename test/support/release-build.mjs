// Plain JavaScript, since the benchmark uses it too.
import { execFile } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

/** The commit of each earlier release, whose programs and data have to keep working. */
export const COMMITS = { 0.1: "2920059", 0.2: "6f7ae34" };

const REPOSITORY = fileURLToPath(new URL("../..", import.meta.url));
const execute = promisify(execFile);

/** The folder of an earlier release, built from git once and kept. */
export async function buildRelease(version) {
  const commit = COMMITS[version];
  const folder = join(REPOSITORY, ".cache", `release-${commit}`);
  if (existsSync(folder)) return folder;
  mkdirSync(dirname(folder), { recursive: true });
  const cwd = mkdtempSync(`${folder}.`);
  const archive = join(cwd, "release.tar");
  await execute("git", ["archive", "--output", archive, commit], { cwd: REPOSITORY });
  await execute("tar", ["-xf", archive, "--exclude=test", "--exclude=biome.json"], { cwd });
  // With the dependencies that it was released with, and none of our own npm run's settings.
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(npm_|NODE_ENV)/i.test(name)),
  );
  await execute("npm", ["ci", "--prefer-offline", "--no-audit"], { cwd, env });
  try {
    renameSync(cwd, folder);
  } catch {
    // Another suite was quicker.
    rmSync(cwd, { recursive: true });
  }
  return folder;
}
