import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import postgres from "postgres";
import { startEmbeddedPostgres } from "../../src/store/embedded/embedded-postgres.js";
import { migrate } from "../../src/store/migrate.js";
import { buildCommand } from "./command-build.js";

/** No test crashes this Postgres. Those of durability start their own. */
const SETTINGS = ["fsync = off", "full_page_writes = off", "max_connections = 300"];

/** One real Postgres for the whole run. Each suite makes its own database in it. */
export default async function setup({ provide }) {
  const folder = mkdtempSync(join(tmpdir(), "densys-tests-"));
  const [database, command] = await Promise.all([
    startPostgres(join(folder, "data")),
    buildCommand(),
  ]);
  provide("postgresUrl", database.url);
  provide("scratch", folder);
  provide("command", command);
  return async () => {
    await database.stop();
    rmSync(command);
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  };
}

/** With a database "migrated", for others to be copied from. */
async function startPostgres(folder) {
  const first = await startEmbeddedPostgres(folder, console.warn);
  const sql = postgres(first.url, { max: 1 });
  try {
    for (const setting of SETTINGS) await sql.unsafe(`alter system set ${setting}`);
    await sql`create database migrated`;
    await migrate(first.url.replace("/postgres?", "/migrated?"));
  } finally {
    await sql.end();
    await first.stop();
  }
  return startEmbeddedPostgres(folder, console.warn);
}
