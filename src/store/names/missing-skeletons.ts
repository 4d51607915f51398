import { setTimeout as sleep } from "node:timers/promises";
import type { Sql } from "postgres";
import { blockedSkeletonsOf, plainSkeletonOf } from "../../protocol/names/look-alike.js";
import type { FoldedName } from "../../protocol/names/name.js";

const ROWS_AT_ONCE = 1000;
const LOCKED_PAUSE_MS = 20;

/**
 * 0.1 stores names and blocks without some of their skeletons, and SQL cannot work
 * them out. Partial indexes hold just those rows, so each is read only once.
 */
export async function addMissingSkeletons(sql: Sql): Promise<void> {
  for (;;) {
    const missing = await sql<{ name: FoldedName; blocked: boolean }[]>`
      (select name, false as blocked from names
       where plain_skeleton is null and display_name collate "C" !~ '^[ -~]*$'
       order by name limit ${sql.unsafe(String(ROWS_AT_ONCE))})
      union all
      (select name, true from blocked_names where skeletons is null
       order by name limit ${sql.unsafe(String(ROWS_AT_ONCE))})`;
    if (missing.length === 0) return;
    const living = missing.filter(({ blocked }) => !blocked).map(({ name }) => name);
    const blocks = missing.filter(({ blocked }) => blocked).map(({ name }) => name);
    const added = (await addToNames(sql, living)) + (await addToBlocks(sql, blocks));
    if (added === 0) await sleep(LOCKED_PAUSE_MS);
  }
}

// Both skip locked rows, since waiting for one while holding others could deadlock with a write.

async function addToNames(sql: Sql, names: FoldedName[]): Promise<number> {
  const values = names.map((name) => String(plainSkeletonOf(name)));
  const { count } = await sql`
    with free as (
      select name, value from unnest(${names}::text[], ${values}::text[]) as found(wanted, value)
      join names on name = wanted
      for no key update of names skip locked
    )
    update names set plain_skeleton = value::bigint from free where names.name = free.name`;
  return count;
}

async function addToBlocks(sql: Sql, names: FoldedName[]): Promise<number> {
  const values = names.map((name) => `{${blockedSkeletonsOf(name, [])}}`);
  const { count } = await sql`
    with free as (
      select name, value from unnest(${names}::text[], ${values}::text[]) as found(wanted, value)
      join blocked_names on name = wanted
      where skeletons is null for no key update of blocked_names skip locked
    )
    update blocked_names set skeletons = value::bigint[] from free where blocked_names.name = free.name`;
  return count;
}
