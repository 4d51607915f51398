import { lt, sql } from "drizzle-orm";
import { DAY_MS } from "../../protocol/base/limits.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { type Orm, withinDeadline } from "../connection/database.js";
import { recentWrites } from "../tables/moderation.js";

/** The counts cover today and this many days before it, in UTC. */
const EARLIER_DAYS = 2;

export interface WriteCount {
  name: FoldedName;
  range: string;
  writes: number;
}

/** `range` is where most of the name's recent writes came from. */
export type ListedName = { name: string; writes: number; range: string | null };
export type ListedRange = { range: string; writes: number; names: number };

const dayOf = (time: Date, daysBack = 0): string =>
  new Date(time.getTime() - daysBack * DAY_MS).toISOString().slice(0, 10);

/** The listings read whole tables, which spares every write an index. So they have no deadline. */
export class RecentWrites {
  readonly #orm: Orm;

  constructor(orm: Orm) {
    this.#orm = orm;
  }

  async add(counts: WriteCount[], now: Date): Promise<void> {
    // In one order, so that two servers cannot deadlock.
    await withinDeadline(this.#orm.$client`
      insert into recent_writes (name, range, writes, day)
      select name, range, writes, ${dayOf(now)}::text::date
      from json_populate_recordset(null::recent_writes, ${JSON.stringify(counts)}::text::json)
      order by name, range
      on conflict (name, range, day) do update set writes = recent_writes.writes + excluded.writes`);
  }

  async sweep(now: Date): Promise<void> {
    const isOld = lt(recentWrites.day, dayOf(now, EARLIER_DAYS));
    await withinDeadline(this.#orm.delete(recentWrites).where(isOld));
  }

  async newestNames(limit: number, now: Date): Promise<(ListedName & { createdAt: Date })[]> {
    const rows = await this.#orm.execute<ListedName & { ms: number }>(sql`
      select display_name as name, extract(epoch from created_at)::float8 * 1000 as ms,
        coalesce(writes, 0) as writes, range
      from (
        select name, display_name, created_at from names where expires_at > ${now.toISOString()}
        order by created_at desc limit ${limit}
      ) as newest left join lateral (
        select sum(sum(writes)) over ()::float8 as writes, range from recent_writes
        where name = newest.name and day >= ${dayOf(now, EARLIER_DAYS)}
        group by range order by sum(writes) desc limit 1
      ) as recent on true
      order by created_at desc`);
    return rows.map(({ ms, ...row }) => ({ ...row, createdAt: new Date(Math.round(ms)) }));
  }

  /** With names that have since been deleted. */
  async busiestNames(limit: number, now: Date): Promise<ListedName[]> {
    return this.#orm.execute<ListedName>(sql`
      select coalesce(display_name, name) as name, writes, range from (
        select name, sum(writes)::float8 as writes, (array_agg(range order by writes desc))[1] as range
        from (
          select name, range, sum(writes) as writes from recent_writes
          where day >= ${dayOf(now, EARLIER_DAYS)} group by name, range
        ) as pairs
        group by name order by 2 desc, name limit ${limit}
      ) as busiest left join names using (name)
      order by writes desc, busiest.name`);
  }

  async busiestRanges(limit: number, now: Date): Promise<ListedRange[]> {
    return this.#orm.execute<ListedRange>(sql`
      select range, sum(writes)::float8 as writes, count(distinct name)::int as names
      from recent_writes where day >= ${dayOf(now, EARLIER_DAYS)}
      group by range order by 2 desc, range limit ${limit}`);
  }
}
