import type { Sql, TransactionSql } from "postgres";
import { Batcher } from "../../protocol/base/batcher.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { connect, type Orm, withinDeadline } from "../connection/database.js";
import { removalAs } from "../tables/log.js";
import { LockedLog } from "./locked-log.js";
import {
  type Client,
  isNewToLog,
  type Labelled,
  LOG_TABLES,
  type LogSecrets,
  type LogState,
  readState,
} from "./rows.js";

export type LabelledName = Labelled & { name: FoldedName };

/** During an import the tables outgrow their statistics, and a plan must never read one whole. */
const BY_INDEX = `
  set local enable_seqscan = off; set local enable_hashjoin = off;
  set local enable_mergejoin = off; set local jit = off`;

/** Everything that changes the log's tables. */
export class LogWrites {
  readonly #sql: Sql;
  readonly #proofs = new Batcher<LabelledName, never>((names) =>
    this.#writeProofs(names).then(() => []),
  );

  constructor(orm: Orm) {
    this.#sql = orm.$client;
  }

  /** Does nothing if another server was quicker. */
  async begin(secrets: LogSecrets): Promise<void> {
    await withinDeadline(insertState(this.#sql, secrets));
  }

  /** Answers undefined, without waiting, if another server has the lock. */
  whileLocked<T>(work: (log: LockedLog, state: LogState) => Promise<T>): Promise<T | undefined> {
    const transaction = this.#sql.begin(async (sql) => {
      await sql.unsafe(BY_INDEX);
      const locked = await sql`select from log_state for update skip locked`;
      const state = locked.length > 0 && (await readState(sql));
      return state ? work(new LockedLog(sql), state) : undefined;
    });
    return withinDeadline(transaction as Promise<T | undefined>);
  }

  /** Stores labels and advances the import's cursor to `to`, unless another server has done so. */
  addImports(from: LogState, to: string | null, names: LabelledName[]): Promise<boolean> {
    const transaction = this.#sql.begin(async (sql) => {
      const { count } = await sql`
        update log_state set labelled_to = ${to}
        where import_id = ${from.importId} and labelled_to = ${from.labelledTo}`;
      if (count === 0) return false;
      await sql`
        insert into log_imports (prefix, label, name)
        select get_byte(label, 0) * 256 + get_byte(label, 1), label, name
        from unnest(${names.map(({ label }) => label)}::bytea[], ${names.map(({ name }) => name)}::text[])
          as labelled(label, name)`;
      return true;
    });
    return withinDeadline(transaction);
  }

  /** Queues what the log lacks about these names: that they have expired, or that they exist. */
  async queueMissing(names: FoldedName[], now: Date): Promise<void> {
    const transaction = this.#sql.begin(async (sql) => {
      await sql`
        delete from names where ${sql.unsafe(removalAs("expired"))} and name in (
          select name from names
          where name = any(${names}::text[]) and expires_at <= ${now.toISOString()}::timestamptz
          for update skip locked
        )`;
      await sql`
        select queue_for_log(found, 'imported') from (
          select names as found from names where name = any(${names}::text[]) and ${isNewToLog(sql)}
          for share of names skip locked
        ) as unlogged`;
    });
    await withinDeadline(transaction);
  }

  /** Concurrent calls share a statement, and so a commit. */
  async keepProofs(names: LabelledName[]): Promise<void> {
    await this.#proofs.addAll(names);
  }

  async #writeProofs(names: LabelledName[]): Promise<void> {
    const query = this.#sql`
      with free as (
        select name, proof from unnest(
          ${names.map(({ name }) => name)}::text[], ${names.map(({ label }) => label)}::bytea[],
          ${names.map(({ vrfProof }) => vrfProof)}::bytea[]
        ) as proved(wanted, its_label, proof), lateral (
          select name from log_names where name = wanted and label = its_label and vrf_proof is null
          for no key update skip locked
        ) as unproved
      )
      update log_names set vrf_proof = proof from free where log_names.name = free.name`;
    await withinDeadline(query);
  }
}

/** Drops the log and begins another, into which the servers then import every name. */
export async function replaceLog(url: string, secrets: LogSecrets): Promise<void> {
  const sql = connect(url, { max: 1 });
  try {
    await sql.begin(async (transaction) => {
      await dropLog(transaction);
      await insertState(transaction, secrets);
    });
  } finally {
    await sql.end({ timeout: 1 });
  }
}

export async function lockLog(sql: TransactionSql): Promise<void> {
  await sql`lock table log_state in exclusive mode`;
}

export async function dropLog(sql: TransactionSql): Promise<void> {
  await lockLog(sql);
  for (const table of LOG_TABLES) await sql`delete from ${sql(table)}`;
}

/** For names that were inserted past the triggers, into a database that may have a log. */
export async function restartImport(sql: TransactionSql): Promise<void> {
  await sql`update log_state set import_id = default, labelled_to = '', imported_to = -1`;
  await sql`update log_epochs set complete = false`;
  await sql`delete from log_imports`;
  // The import passes over these, whose earlier registration has yet to get its tombstone.
  await sql`
    select queue_for_log(names, 'imported') from names
    where name in (select name from log_names union select name from log_queue)`;
}

function insertState(sql: Client, secrets: LogSecrets): PromiseLike<unknown> {
  return sql`
    insert into log_state (origin, signing_seed, vrf_seed, labelled_to, imported_to)
    values (
      ${secrets.origin}, ${secrets.signingSeed}, ${secrets.vrfSeed},
      case when exists (select from names) then '' end, -1
    ) on conflict do nothing`;
}
