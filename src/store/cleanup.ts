import { lt } from "drizzle-orm";
import { type Orm, withinDeadline } from "./database.js";
import { spentChallenges } from "./schema.js";

const NAMES_PER_STEP = 5000;

/** Frees the space of things that have expired. */
export class Cleanup {
  readonly #orm: Orm;

  constructor(orm: Orm) {
    this.#orm = orm;
  }

  /**
   * Deletes the expired among the next few names, and says where to go on. Walking the primary
   * key spares an index on the expiry, which every renewal would have to update.
   */
  async sweepNames(after: string, now: Date): Promise<{ deleted: number; next: string | null }> {
    const query = this.#orm.$client<{ deleted: number; next: string | null }[]>`
      with step as (
        select name from names where name > ${after} order by name limit ${NAMES_PER_STEP}
      ), gone as (
        delete from names where name in (
          select name from names
          where name > ${after} and name <= (select max(name) from step)
            and expires_at <= ${now.toISOString()}::timestamptz
          for update skip locked
        ) returning 1
      )
      select (select count(*)::int from gone) as deleted, (select max(name) from step) as next`;
    const [result = { deleted: 0, next: null }] = await withinDeadline(query);
    return result;
  }

  async sweepChallenges(expiredBefore: Date): Promise<void> {
    await withinDeadline(
      this.#orm.delete(spentChallenges).where(lt(spentChallenges.expiresAt, expiredBefore)),
    );
  }
}
