import { type SQL, type SQLWrapper, sql } from "drizzle-orm";
import type { PgColumn } from "drizzle-orm/pg-core";
import { names } from "../tables/names.js";

const MAX_ROWS_READ = 32;

interface IndexSearch {
  /** Write equality as `between`. With `=`, Postgres ignores the order and may scan the table. */
  where: SQL | undefined;
  /** The order of the index that is to answer. */
  orderBy: SQLWrapper;
  now: SQLWrapper | string;
}

/**
 * A subquery for `column` of the first living name that an index finds, or null. Strangers decide
 * how many rows match, so it reads only the first few. If those have all expired, living ones may
 * stand behind them, so the last counts as living until the sweeper has passed.
 */
export function firstLiving<T>(column: PgColumn, search: IndexSearch): SQL<T | null> {
  return sql`(select found from ${firstFewLiving(column, search)} as living limit 1)`;
}

/** All of those few, as `found`. The last has `at_limit` set if more may stand behind it. */
export function firstFewLiving(column: PgColumn, { where, orderBy, now }: IndexSearch): SQL {
  const most = sql.raw(String(MAX_ROWS_READ));
  return sql`(
    select found, position = ${most} as at_limit from (
      select found, expires_at, row_number() over () as position from (
        select ${column} as found, expires_at from ${names}
        where ${where} order by ${orderBy} limit ${most}
      ) as matches
    ) as numbered
    where expires_at > ${now}::timestamptz or position = ${most}
  )`;
}
