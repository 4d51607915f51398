import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { startEmbeddedPostgres } from "../../src/store/embedded/embedded-postgres.js";

/** One real Postgres for the whole run. Each suite makes its own database in it. */
export default async function setup({ provide }) {
  const folder = mkdtempSync(join(tmpdir(), "densys-tests-"));
  const postgres = await startEmbeddedPostgres(join(folder, "data"), console.warn);
  provide("postgresUrl", postgres.url);
  provide("scratch", folder);
  return async () => {
    await postgres.stop();
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  };
}
