import { readMigrationFiles } from "drizzle-orm/migrator";
import { expect, test } from "vitest";
import { migrate } from "../../src/store/migrate.js";
import { repoPath } from "../support/files.js";
import { createDatabase, uniqueName, withSql } from "../support/server.js";

test("later migrations grant all their tables to the roles that write names, and to no other", async () => {
  const url = await createDatabase();
  const [writer, reader] = [uniqueName(), uniqueName()];
  const [first] = readMigrationFiles({ migrationsFolder: repoPath("drizzle") });
  await withSql(url, async (sql) => {
    for (const statement of [
      ...first.sql,
      "create table densys_migrations as select 1 as version",
      `create role "${writer}"`,
      `create role "${reader}"`,
      `grant select, insert, update, delete on all tables in schema public to "${writer}"`,
      `grant select on names to "${reader}"`,
    ]) {
      await sql.unsafe(statement);
    }
  });
  await migrate(url);
  const tablesWhere = (role, isGranted) =>
    withSql(url, async (sql) => {
      const rows = await sql`
        select distinct tablename from pg_tables, unnest('{select,insert,update,delete}'::text[]) as action
        where schemaname = 'public' and has_table_privilege(${role}, tablename, action) = ${isGranted}`;
      return rows.map(({ tablename }) => tablename);
    });
  expect(await tablesWhere(writer, true)).toContain("zone_keys");
  expect(await tablesWhere(writer, false)).toEqual([]);
  expect(await tablesWhere(reader, true)).toEqual(["names"]);
});
