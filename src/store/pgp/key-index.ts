// pgp/ stores the keyserver's index of the pki files, and the revocations that outlast them. A
// trigger queues each change of a file, and it leaves the queue in the transaction that indexes it,
// so none is lost. searches.ts reads the index.

import { and, eq, lt, sql } from "drizzle-orm";
import { equalBytes, NO_BYTES } from "../../protocol/base/bytes.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { keyIdOf } from "../../protocol/pki/format/certificate.js";
import type { KeyIndex } from "../../protocol/pki/key-index.js";
import type { KeptRevocations } from "../../protocol/pki/revocations.js";
import { type Orm, type Transaction, withinDeadline } from "../connection/database.js";
import { ledgerIn, type Payment } from "../names/allowances.js";
import { names, pgpParts, pgpQueue, pgpRevocations, pgpSubkeys } from "../tables/names.js";
import { lockKey, notePublisher, removeFiles } from "./takedown.js";

type QueuedChange = typeof pgpQueue.$inferSelect;
export type QueueFilter = { name: FoldedName } | { fingerprint: string };

/** What keeping an upload's revocations would change. */
export interface RevocationsGrowth {
  before: KeptRevocations | undefined;
  after: KeptRevocations;
  hasNewPublisher: boolean;
}

/** Keeps the keyserver's tables in step with the pki files. */
export class PgpIndex {
  readonly #orm: Orm;

  constructor(orm: Orm) {
    this.#orm = orm;
  }

  /** In no useful order, and none is needed: `apply` skips a file that has since been replaced. */
  queued(filter: QueueFilter | undefined, limit: number): Promise<QueuedChange[]> {
    const matches =
      filter &&
      ("name" in filter
        ? eq(pgpQueue.name, filter.name)
        : eq(pgpQueue.fingerprint, filter.fingerprint));
    return withinDeadline(this.#orm.select().from(pgpQueue).where(matches).limit(limit));
  }

  apply(
    { id, name, fingerprint, pki }: QueuedChange,
    index: KeyIndex | null,
    now: Date,
  ): Promise<void> {
    const transaction = this.#orm.transaction(async (orm) => {
      if (fingerprint) {
        // The file may have been written while its key was being blocked, or by an earlier release.
        if (await lockKey(orm, fingerprint)) await removeFiles(orm, fingerprint);
        await notePublisher(orm, fingerprint, name);
      }
      const [current] = await orm
        .select({ pki: names.pki })
        .from(names)
        .where(eq(names.name, name))
        .for("no key update");
      const { count } = await orm.delete(pgpQueue).where(eq(pgpQueue.id, id));
      if (count === 0 || !current || !equalBytes(current.pki ?? NO_BYTES, pki ?? NO_BYTES)) return;
      await orm.delete(pgpParts).where(eq(pgpParts.name, name));
      if (index) await insertIndex(orm, name, index, now);
    });
    return withinDeadline(transaction);
  }

  keepRevocations(
    row: { fingerprint: string; expiresAt: Date; publisher?: FoldedName },
    merge: (kept: Uint8Array | undefined, isBlocked: boolean) => KeptRevocations,
    paymentFor?: (growth: RevocationsGrowth) => Payment | undefined,
  ): Promise<void> {
    const { fingerprint, expiresAt, publisher } = row;
    const transaction = this.#orm.transaction(async (orm) => {
      const isBlocked = await lockKey(orm, fingerprint);
      const hasNewPublisher = !!publisher && (await notePublisher(orm, fingerprint, publisher));
      if (paymentFor) {
        // Before the row is locked, since other writes lock it after their allowances.
        const isKey = eq(pgpRevocations.fingerprint, fingerprint);
        const [before] = await orm.select().from(pgpRevocations).where(isKey);
        const after = merge(before?.packets, isBlocked);
        await paymentFor({ before, after, hasNewPublisher })?.(ledgerIn(orm));
      }
      // Inserts or locks the row, so that two servers merge one after the other.
      const [kept] = await orm
        .insert(pgpRevocations)
        .values({
          fingerprint,
          keyId: keyIdOf(fingerprint),
          expiresAt,
          ...merge(undefined, isBlocked),
        })
        .onConflictDoUpdate({
          target: pgpRevocations.fingerprint,
          set: { expiresAt: sql`greatest(${pgpRevocations.expiresAt}, excluded.expires_at)` },
        })
        .returning();
      await orm
        .update(pgpRevocations)
        .set(merge(kept?.packets, isBlocked))
        .where(eq(pgpRevocations.fingerprint, fingerprint));
    });
    return withinDeadline(transaction);
  }

  async renewRevocations(fingerprint: string, expiresAt: Date): Promise<void> {
    const isDue = and(
      eq(pgpRevocations.fingerprint, fingerprint),
      lt(pgpRevocations.expiresAt, expiresAt),
    );
    await withinDeadline(this.#orm.update(pgpRevocations).set({ expiresAt }).where(isDue));
  }
}

async function insertIndex(
  orm: Transaction,
  name: FoldedName,
  { fingerprint, parts, subkeys }: KeyIndex,
  claimedAt: Date,
): Promise<void> {
  if (parts.length > 0) {
    const rows = parts.map((part) => ({ ...part, fingerprint, name }));
    await orm.insert(pgpParts).values(rows).onConflictDoNothing();
  }
  if (subkeys.length === 0) return;
  // In one order, so that two copies of a key cannot deadlock.
  const claims = subkeys
    .toSorted((a, b) => (a.subkey < b.subkey ? -1 : 1))
    .map((claim) => ({ ...claim, keyId: keyIdOf(claim.subkey), fingerprint, claimedAt }));
  await orm
    .insert(pgpSubkeys)
    .values(claims)
    .onConflictDoUpdate({
      target: [pgpSubkeys.fingerprint, pgpSubkeys.subkey],
      set: { backSigned: true },
      setWhere: sql`excluded.back_signed and not ${pgpSubkeys.backSigned}`,
    });
}
