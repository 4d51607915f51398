import { inArray, lt, lte, type SQL, sql } from "drizzle-orm";
import { type Orm, withinDeadline } from "../connection/database.js";
import { removalAs } from "../tables/log.js";
import { pgpPublishers } from "../tables/moderation.js";
import { allowances, pgpRevocations, pgpSubkeys, spentChallenges } from "../tables/names.js";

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
        delete from names where ${this.#orm.$client.unsafe(removalAs("expired"))} and name in (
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

  /** Like `sweepNames`, for the expired revocations of keys that no name holds. */
  sweepRevocations(after: string, now: Date): Promise<string | null> {
    return this.#sweepUnheld(pgpRevocations, after, lte(pgpRevocations.expiresAt, now));
  }

  sweepSubkeys(after: string): Promise<string | null> {
    return this.#sweepUnheld(pgpSubkeys, after, sql`true`);
  }

  sweepPublishers(after: string): Promise<string | null> {
    const isGone = sql`not exists (select from pgp_revocations where fingerprint = ${pgpPublishers.fingerprint})`;
    return this.#sweepUnheld(pgpPublishers, after, isGone);
  }

  async #sweepUnheld(
    table: typeof pgpRevocations | typeof pgpSubkeys | typeof pgpPublishers,
    after: string,
    isDue: SQL,
  ): Promise<string | null> {
    const { fingerprint } = table;
    const query = this.#orm.execute<{ next: string | null }>(sql`
      with step as (
        select fingerprint from ${table} where fingerprint > ${after}
        order by fingerprint limit ${NAMES_PER_STEP}
      ), gone as (
        delete from ${table}
        where fingerprint > ${after} and fingerprint <= (select max(fingerprint) from step)
          and ${isDue} and not exists (
            select from names where pki_fingerprint = ${fingerprint} and pki_key_id =
              case length(${fingerprint}) when 64 then left(${fingerprint}, 16) else right(${fingerprint}, 16) end
          )
      )
      select max(fingerprint) as next from step`);
    return (await withinDeadline(query))[0]?.next ?? null;
  }

  /** A full allowance needs no row. One that a write holds is left for the next sweep. */
  async sweepAllowances(now: Date): Promise<void> {
    const full = this.#orm
      .select({ id: allowances.id })
      .from(allowances)
      .where(lt(allowances.fullAt, now))
      .limit(NAMES_PER_STEP)
      .for("update", { skipLocked: true });
    const step = (): Promise<{ count: number }> =>
      withinDeadline(this.#orm.delete(allowances).where(inArray(allowances.id, full)));
    while ((await step()).count >= NAMES_PER_STEP);
  }

  async sweepChallenges(expiredBefore: Date): Promise<void> {
    await withinDeadline(
      this.#orm.delete(spentChallenges).where(lt(spentChallenges.expiresAt, expiredBefore)),
    );
  }
}
