import { and, between, type SQL, sql } from "drizzle-orm";
import type { PgColumn } from "drizzle-orm/pg-core";
import type { FoldedName } from "../../protocol/names/name.js";
import { keyIdOf } from "../../protocol/pki/format/certificate.js";
import { type Orm, withinDeadline } from "../connection/database.js";
import { firstLiving } from "../names/first-living.js";
import { names, pgpRevocations, pgpSubkeys } from "../tables/names.js";

/** Five times what one file can hold. Only the key's holder can make more. */
const MAX_PARTS = 200;

/** The keyserver's reads. Each takes a few rows from an index, however many strangers have stored. */
export class PgpSearches {
  readonly #orm: Orm;

  constructor(orm: Orm) {
    this.#orm = orm;
  }

  /** The living name with the highest-ranking copy of a key. */
  async holder(id: string, now: Date): Promise<FoldedName | undefined> {
    const best = firstLiving(names.name, {
      where: hasId(id, names.pkiKeyId, names.pkiFingerprint),
      orderBy: sql`${names.pkiKeyId} desc, ${names.pkiFingerprint} desc, ${names.pkiRank} desc`,
      now: now.toISOString(),
    });
    const query = this.#orm.execute<{ name: FoldedName | null }>(sql`select ${best} as name`);
    return (await withinDeadline(query))[0]?.name ?? undefined;
  }

  /** The living among the names with the lowest-ranking copies. */
  async holders(
    id: string,
    now: Date,
    limit: number,
  ): Promise<{ name: FoldedName; pki: Uint8Array | null }[]> {
    const query = this.#orm
      .select({ name: names.name, pki: names.pki, expiresAt: names.expiresAt })
      .from(names)
      .where(hasId(id, names.pkiKeyId, names.pkiFingerprint))
      .orderBy(names.pkiKeyId, names.pkiFingerprint, names.pkiRank)
      .limit(2 * limit);
    return (await withinDeadline(query)).filter(({ expiresAt }) => expiresAt > now).slice(0, limit);
  }

  /** The newest parts that any name holds of a key. It steps over the other copies of each. */
  async parts(fingerprint: string): Promise<Uint8Array[]> {
    const next = (after: SQL): SQL => sql`
      select id, position, packets from pgp_parts
      where (fingerprint, id) > (${fingerprint}, ${after}) and fingerprint <= ${fingerprint}
      order by fingerprint, id limit 1`;
    // "~" sorts after every hex digit, and so after every row with the id before it.
    const query = this.#orm.execute<{ packets: Uint8Array }>(sql`
      with recursive found as (
        (${next(sql`''`)})
        union all
        select following.* from found, lateral (${next(sql`found.id || '~'`)}) as following
      )
      select packets from (select * from found limit ${MAX_PARTS}) as newest order by position, id desc`);
    return (await withinDeadline(query)).map(({ packets }) => packets);
  }

  async revocations(id: string): Promise<typeof pgpRevocations.$inferSelect | undefined> {
    const { keyId, fingerprint } = pgpRevocations;
    const query = this.#orm
      .select()
      .from(pgpRevocations)
      .where(hasId(id, keyId, fingerprint))
      .limit(1);
    return (await withinDeadline(query))[0];
  }

  /** The keys that bind a subkey, the back-signed first: `limit` of the earliest and of the latest. */
  async claims(id: string, limit: number): Promise<(typeof pgpSubkeys.$inferSelect)[]> {
    const { keyId, backSigned, claimedAt } = pgpSubkeys;
    const first = (order: SQL): Promise<(typeof pgpSubkeys.$inferSelect)[]> =>
      withinDeadline(
        this.#orm
          .select()
          .from(pgpSubkeys)
          .where(between(keyId, keyIdOf(id), keyIdOf(id)))
          .orderBy(order)
          .limit(limit),
      );
    const earliest = await first(sql`${keyId}, ${backSigned} desc nulls last, ${claimedAt}`);
    const latest =
      earliest.length < limit
        ? []
        : await first(sql`${keyId} desc, ${backSigned} nulls first, ${claimedAt} desc`);
    const claims = [...earliest, ...latest.reverse()].filter(
      (claim) => id === claim.keyId || id === claim.subkey,
    );
    return [...new Map(claims.map((claim) => [claim.fingerprint, claim])).values()];
  }
}

/** `id` is a fingerprint or a long key id. See `IndexSearch` for why this says `between`. */
function hasId(id: string, keyId: PgColumn, fingerprint: PgColumn): SQL | undefined {
  const short = keyIdOf(id);
  return and(between(keyId, short, short), id === short ? undefined : between(fingerprint, id, id));
}
