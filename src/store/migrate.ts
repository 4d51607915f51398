import { readMigrationFiles } from "drizzle-orm/migrator";
import type { TransactionSql } from "postgres";
import { packagePath } from "../package-root.js";
import { connect } from "./database.js";

/**
 * Brings the schema up to date. Drizzle's own migrator takes no lock, so two servers starting
 * together would race, and it runs happily on a schema from the future.
 */
export async function migrate(url: string): Promise<void> {
  const sql = connect(url, { max: 1 });
  try {
    await sql.begin(async (transaction) => {
      await checkEncoding(transaction);
      await transaction`select pg_advisory_xact_lock(hashtext('densys'), hashtext('migrate'))`;
      await applyMissing(transaction);
    });
  } finally {
    await sql.end({ timeout: 1 });
  }
}

async function applyMissing(sql: TransactionSql): Promise<void> {
  const migrations = readMigrationFiles({ migrationsFolder: packagePath("drizzle") });
  await sql`create table if not exists densys_migrations (
    version integer primary key,
    applied_at timestamptz not null default now()
  )`;
  const [applied] = await sql<{ version: number | null }[]>`
    select max(version) as version from densys_migrations`;
  const current = applied?.version ?? 0;
  if (current > migrations.length) {
    throw new Error(
      `a newer densys has migrated it to schema ${current}, and this one knows ${migrations.length}; upgrade densys`,
    );
  }
  for (const [index, migration] of migrations.entries()) {
    if (index < current) continue;
    for (const statement of migration.sql) await sql.unsafe(statement);
    await sql`insert into densys_migrations (version) values (${index + 1})`;
  }
}

async function checkEncoding(sql: TransactionSql): Promise<void> {
  const [setting] = await sql<{ server_encoding: string }[]>`show server_encoding`;
  const encoding = setting?.server_encoding;
  if (encoding !== "UTF8" && encoding !== "SQL_ASCII") {
    throw new Error(`its encoding ${encoding} cannot hold every name; create it with UTF8`);
  }
}
