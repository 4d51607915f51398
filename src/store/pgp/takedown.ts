import { and, eq, type SQL, sql } from "drizzle-orm";
import type { FoldedName } from "../../protocol/names/name.js";
import { keyIdOf } from "../../protocol/pki/format/certificate.js";
import type { KeptRevocations } from "../../protocol/pki/revocations.js";
import { type Orm, type Transaction, withinDeadline } from "../connection/database.js";
import type { ChangeFeed } from "../names/change-feed.js";
import { blockedKeys, pgpPublishers } from "../tables/moderation.js";
import { NO_PKI, names, pgpParts, pgpRevocations } from "../tables/names.js";

const hashOf = (name: FoldedName | SQL): SQL => sql`sha256(convert_to(${name}, 'UTF8'))`;

/** What becomes of a key's kept revocations, given those and a file that starts with the key. */
type Reduce = (kept: Uint8Array | undefined, key: Uint8Array) => KeptRevocations;

/** Blocks OpenPGP keys. The operator's queries may read whole tables, and so have no deadline. */
export class PgpTakedown {
  readonly #orm: Orm;
  readonly #feed: ChangeFeed;

  constructor(orm: Orm, feed: ChangeFeed) {
    this.#orm = orm;
    this.#feed = feed;
  }

  isBlocked(fingerprint: string): Promise<boolean> {
    return withinDeadline(isBlocked(this.#orm, fingerprint));
  }

  /**
   * Notes the name as a publisher of each key that has one of its owner keys, past or present.
   * 0.2 noted no publishers, and this history goes with the name.
   */
  async notePastKeys(name: FoldedName): Promise<void> {
    // The primary key's packet has a header of two bytes, and ends in the 32 bytes of the key.
    await this.#orm.execute(sql`
      insert into pgp_publishers (fingerprint, name_hash)
      select fingerprint, ${hashOf(name)} from pgp_revocations
      where substring(packets from get_byte(packets, 1) - 29 for 32) in (
        select substring(key for 32) from names where name = ${name}
        union select previous_key from key_changes where name = ${name}
        union select owner_key from recovery_changes where name = ${name}
      )
      union select pki_fingerprint, ${hashOf(name)} from names
      where name = ${name} and pki_fingerprint is not null
      on conflict do nothing`);
  }

  /** The keys that a name has put up, each with a few of the living names that have too. */
  async keysOf(name: FoldedName, now: Date): Promise<{ fingerprint: string; others: string[] }[]> {
    const rows = await this.#orm.execute<{ fingerprint: string; others: string }>(sql`
      with own as (
        select fingerprint from pgp_publishers where name_hash = ${hashOf(name)}
        union select fingerprint from pgp_queue where name = ${name} and fingerprint is not null
      ), shared as (
        select fingerprint, display_name from own join names on pki_fingerprint = fingerprint
        where expires_at > ${now.toISOString()}
        union
        select fingerprint, display_name from own join pgp_publishers using (fingerprint)
        join names on name_hash = ${hashOf(sql`name`)} where expires_at > ${now.toISOString()}
      )
      select fingerprint, to_json(array(
        select display_name from shared where shared.fingerprint = own.fingerprint
          and not exists (select from blocked_keys where fingerprint = own.fingerprint)
        order by 1 limit 3
      ))::text as others from own order by fingerprint`);
    return rows.map(({ fingerprint, others }) => ({ fingerprint, others: JSON.parse(others) }));
  }

  /** Takes the key from every name, and gives their number and the revocations before and after. */
  async block(
    block: typeof blockedKeys.$inferInsert,
    expiresAt: Date,
    reduce: Reduce,
  ): Promise<{ holders: number; before?: KeptRevocations; after?: KeptRevocations }> {
    const { fingerprint, name } = block;
    const { holders, ...kept } = await this.#orm.transaction(async (orm) => {
      await lockKey(orm, fingerprint);
      // A block of the key itself has to outlast that of a name.
      await orm
        .insert(blockedKeys)
        .values(block)
        .onConflictDoUpdate({
          target: blockedKeys.fingerprint,
          set: { name: name ? sql`${blockedKeys.name}` : null },
        });
      const [held] = await orm
        .select({ pki: names.pki })
        .from(names)
        .where(holds(fingerprint))
        .limit(1);
      const holders = await removeFiles(orm, fingerprint);
      const [before] = await orm
        .select()
        .from(pgpRevocations)
        .where(eq(pgpRevocations.fingerprint, fingerprint));
      const key = before?.packets ?? held?.pki;
      if (!key) return { holders };
      const after = reduce(before?.packets, key);
      await orm
        .insert(pgpRevocations)
        .values({ fingerprint, keyId: keyIdOf(fingerprint), expiresAt, ...after })
        .onConflictDoUpdate({ target: pgpRevocations.fingerprint, set: after });
      return { holders, before, after };
    });
    for (const holder of holders) this.#feed.announce(holder);
    return { holders: holders.length, ...kept };
  }

  /** Gives the number of keys that were blocked. */
  async unblock(which: { fingerprint: string } | { name: FoldedName }): Promise<number> {
    const matches =
      "name" in which
        ? eq(blockedKeys.name, which.name)
        : eq(blockedKeys.fingerprint, which.fingerprint);
    return (await withinDeadline(this.#orm.delete(blockedKeys).where(matches))).count;
  }
}

/** Makes a takedown and the indexing of the same key take turns. Says whether the key is blocked. */
export async function lockKey(orm: Transaction, fingerprint: string): Promise<boolean> {
  await orm.execute(
    sql`select pg_advisory_xact_lock(hashtext('densys key'), hashtext(${fingerprint}))`,
  );
  return isBlocked(orm, fingerprint);
}

/** Says whether that is news. */
export async function notePublisher(
  orm: Transaction,
  fingerprint: string,
  name: FoldedName,
): Promise<boolean> {
  const { count } = await orm
    .insert(pgpPublishers)
    .values({ fingerprint, nameHash: hashOf(name) })
    .onConflictDoNothing();
  return count > 0;
}

/** Deletes every pki file with this key, and gives the names that had one. */
export async function removeFiles(orm: Transaction, fingerprint: string): Promise<FoldedName[]> {
  const holders = await orm
    .update(names)
    .set({ ...NO_PKI, revision: sql`${names.revision} + 1`, lastRequest: null })
    .where(holds(fingerprint))
    .returning({ name: names.name });
  await orm.delete(pgpParts).where(eq(pgpParts.fingerprint, fingerprint));
  return holders.map(({ name }) => name);
}

function holds(fingerprint: string): SQL | undefined {
  return and(eq(names.pkiKeyId, keyIdOf(fingerprint)), eq(names.pkiFingerprint, fingerprint));
}

async function isBlocked(orm: Orm | Transaction, fingerprint: string): Promise<boolean> {
  return (await orm.$count(blockedKeys, eq(blockedKeys.fingerprint, fingerprint))) > 0;
}
