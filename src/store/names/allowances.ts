import { hash } from "node:crypto";
import { inArray, sql } from "drizzle-orm";
import type { Transaction } from "../connection/database.js";
import { allowances } from "../tables/names.js";

/**
 * Replaces the times at which these accounts are full again, 0 for one that has no row. Nobody
 * else can use them until the transaction ends. If `update` throws, nothing has been written.
 */
export type Ledger = (accounts: string[], update: (fullAt: number[]) => number[]) => Promise<void>;

/** A write's charge. It runs before the write, so a refusal leaves no dead rows. */
export type Payment = (ledger: Ledger) => Promise<void>;

export function ledgerIn(orm: Transaction): Ledger {
  return async (accounts, update) => {
    const ids = accounts.map((account) => hash("sha256", account, "buffer").readBigInt64BE());
    // An account may have no row to lock. In one order, so that two writes cannot deadlock.
    const locks = ids.toSorted().map((id) => sql`pg_advisory_xact_lock(${id}::bigint)`);
    await orm.execute(sql`select ${sql.join(locks, sql`, `)}`);
    const rows = await orm.select().from(allowances).where(inArray(allowances.id, ids));
    const after = update(ids.map((id) => rows.find((row) => row.id === id)?.fullAt.getTime() ?? 0));
    await orm
      .insert(allowances)
      .values(ids.map((id, index) => ({ id, fullAt: new Date(after[index] as number) })))
      .onConflictDoUpdate({ target: allowances.id, set: { fullAt: sql`excluded.full_at` } });
  };
}
