import { inject } from "vitest";
import { withSql } from "./server.js";

/** Shuts a server out of its database. Gives the function that lets it back in. */
export async function shutOut({ databaseUrl }) {
  const [name] = databaseUrl.match(/test_\w+/);
  const allow = (allowed) =>
    withSql(inject("postgresUrl"), async (sql) => {
      await sql.unsafe(`alter database ${name} allow_connections ${allowed}`);
      if (!allowed)
        await sql`select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = ${name}`;
    });
  await allow(false);
  return () => allow(true);
}
