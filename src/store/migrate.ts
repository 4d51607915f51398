import { readMigrationFiles } from "drizzle-orm/migrator";
import type { TransactionSql } from "postgres";
import { packagePath } from "../package-root.js";
import { hasCode, messageOf } from "../protocol/base/errors.js";
import { connect } from "./connection/database.js";
import { destinationOf } from "./connection/destination.js";
import { addMissingSkeletons } from "./names/missing-skeletons.js";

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
      if (!/search_path/.test(JSON.stringify(destinationOf(url).settings)))
        await checkSearchPath(transaction);
      await applyMissing(transaction);
    });
    await addMissingSkeletons(sql);
  } finally {
    await sql.end({ timeout: 1 });
  }
}

async function applyMissing(sql: TransactionSql): Promise<void> {
  const migrations = readMigrationFiles({ migrationsFolder: packagePath("drizzle") });
  if (!(await enterSchema(sql))) {
    await sql`create table densys_migrations (
      version integer primary key,
      applied_at timestamptz not null default now()
    )`.catch(explainPrivilege);
  }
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
    for (const statement of migration.sql) await sql.unsafe(statement).catch(explainPrivilege);
    // The first migration makes `names` itself.
    if (index > 0) await grantNewTables(sql, migration.sql.join("\n"));
    await sql`insert into densys_migrations (version) values (${index + 1})`.catch(
      explainPrivilege,
    );
  }
}

/**
 * Lets each role that may update `names` use the tables that a migration has made. A server that
 * runs under such a role would otherwise fail at once, since triggers on `names` write to them.
 */
async function grantNewTables(sql: TransactionSql, migration: string): Promise<void> {
  const tables = [...migration.matchAll(/^CREATE TABLE ("\w+")/gm)].map(([, table]) => table);
  if (tables.length === 0) return;
  // As text, a regrole is quoted for use in SQL. Grantee 0 is PUBLIC.
  const writers = await sql<{ role: string }[]>`
    select grantee::regrole::text as role from pg_class, aclexplode(relacl)
    where pg_class.oid = 'names'::regclass and privilege_type = 'UPDATE' and grantee not in (0, relowner)`;
  for (const { role } of writers) {
    await sql.unsafe(`grant select, insert, update, delete on ${tables.join(", ")} to ${role}`);
  }
}

/** Says whether the tables exist, and if so sees to it that new ones are made beside them. */
async function enterSchema(sql: TransactionSql): Promise<boolean> {
  const found = await sql`
    select set_config('search_path', relnamespace::regnamespace::text, true)
    from pg_class where oid = to_regclass('densys_migrations')`;
  return found.length > 0;
}

/** A changed search_path would otherwise give a second, empty phonebook, with every name free. */
async function checkSearchPath(sql: TransactionSql): Promise<void> {
  const [hidden] = await sql<{ schema: string }[]>`
    select relnamespace::regnamespace::text as schema from pg_class
    where relname = 'densys_migrations' and to_regclass('densys_migrations') is null
      and has_table_privilege(oid, 'select')`;
  if (hidden) {
    throw new Error(
      `its tables are in the schema ${hidden.schema}, which this role does not see; add that to its search_path and grant it USAGE, or name another search_path in DATABASE_URL`,
    );
  }
}

function explainPrivilege(cause: unknown): never {
  if (!hasCode(cause, "42501")) throw cause;
  throw new Error(
    `it needs a migration that this role may not make (${messageOf(cause)}); start densys once as a role that has CREATE and owns the tables`,
    { cause },
  );
}

async function checkEncoding(sql: TransactionSql): Promise<void> {
  const [setting] = await sql<{ server_encoding: string }[]>`show server_encoding`;
  const encoding = setting?.server_encoding;
  if (encoding !== "UTF8" && encoding !== "SQL_ASCII") {
    throw new Error(`its encoding ${encoding} cannot hold every name; create it with UTF8`);
  }
}
