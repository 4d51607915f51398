// backup/ exports a database as text (format.ts) and imports it again. An export is one snapshot,
// and an import is whole or leaves the database as it was.

import type { TransactionSql } from "postgres";
import { hasCode } from "../../protocol/base/errors.js";
import { printable } from "../../protocol/base/text.js";
import { connect, isDataError } from "../connection/database.js";
import { dropLog, lockLog, restartImport } from "../log/log-writes.js";
import {
  BackupError,
  BackupReader,
  type BackupRow,
  BackupWriter,
  PHONEBOOK_TABLES,
  TABLES,
  TABLES_WITHOUT_LOG,
} from "./format.js";

const ROWS_AT_ONCE = 1000;
const UNDEFINED_COLUMN = "42703";

type Progress = (rows: number) => void;

/** Writes one snapshot of the database without holding up its servers. Returns the row count. */
export function exportBackup(
  url: string,
  write: (text: string) => Promise<unknown>,
  onProgress: Progress,
): Promise<number> {
  return inTransaction(url, "isolation level repeatable read read only", async (sql) => {
    const writer = new BackupWriter();
    let count = 0;
    await write(writer.header());
    // Until a server has begun the log, its queue holds nothing that the import will not find.
    const hasLog = (await sql`select from log_state`).length > 0;
    for (const table of hasLog ? TABLES : TABLES_WITHOUT_LOG) {
      const order = sql.unsafe(table === "log_queue" ? "order by id" : "");
      const query = sql<
        { json: string }[]
      >`select row_to_json(t)::text as json from ${sql(table)} t ${order}`;
      for await (const rows of query.cursor(ROWS_AT_ONCE)) {
        await write(rows.map(({ json }) => writer.row({ table, json })).join(""));
        count += rows.length;
        onProgress(count);
      }
    }
    await write(writer.trailer());
    return count;
  });
}

/** Fills an empty database in one transaction, which commits only if the backup proves whole. */
export function importBackup(
  url: string,
  text: AsyncIterable<string>,
  onProgress: Progress,
): Promise<{ rows: number; hasLog: boolean }> {
  return inTransaction(url, "", async (sql) => {
    await lockLog(sql);
    await claimEmptyTables(sql);
    // Keeps the names out of the log's queue.
    await sql`set local densys.restoring = on`;
    const reader = new BackupReader();
    const pending: BackupRow[] = [];
    let count = 0;
    let hasLog = false;
    let hasZoneKeys = false;
    const flush = async (): Promise<void> => {
      if (pending.some(({ table }) => table === "log_state")) {
        hasLog = true;
        await dropLog(sql);
      }
      // A server may have made a key for the empty database, but the parent zone knows the backup's.
      if (!hasZoneKeys && pending.some(({ table }) => table === "zone_keys")) {
        hasZoneKeys = true;
        await sql`lock table zone_keys in exclusive mode`;
        await sql`delete from zone_keys`;
      }
      count += pending.length;
      await insert(sql, pending.splice(0));
      onProgress(count);
    };
    for await (const piece of text) {
      pending.push(...reader.push(piece));
      if (pending.length >= ROWS_AT_ONCE) await flush();
    }
    reader.end();
    await flush();
    if (!hasLog) await restartImport(sql);
    await sql`analyze names, key_changes, recovery_changes, log_names, log_leaves, log_nodes`;
    return { rows: count, hasLog };
  });
}

async function claimEmptyTables(sql: TransactionSql): Promise<void> {
  for (const table of PHONEBOOK_TABLES) {
    await sql`lock table ${sql(table)} in exclusive mode`;
    if ((await sql`select from ${sql(table)} limit 1`).length > 0) {
      throw new Error(
        "the database already has names, blocks or invites; import into an empty one",
      );
    }
  }
}

async function insert(sql: TransactionSql, rows: BackupRow[]): Promise<void> {
  for (const table of TABLES) {
    const json = rows.filter((row) => row.table === table).map((row) => row.json);
    if (json.length === 0) continue;
    // The rows of one table all have the same columns. Those that they lack take their defaults.
    // The log's queue numbers its rows anew, in the same order.
    const columns = columnsOf(json[0] as string).filter(
      (column) => table !== "log_queue" || column !== "id",
    );
    await sql`
      insert into ${sql(table)} (${sql(columns)})
      select ${sql(columns)} from json_populate_recordset(null::${sql(table)}, ${`[${json}]`}::text::json)
    `.catch((error) => {
      if (hasCode(error, UNDEFINED_COLUMN)) {
        throw new BackupError(`is damaged or from a newer densys: ${printable(error.message)}`);
      }
      const isText = isDataError(error) || error.code === "NUL_CHARACTER";
      throw isText ? new BackupError(`is damaged: ${printable(error.message)}`) : error;
    });
  }
}

function columnsOf(json: string): string[] {
  try {
    const columns = Object.keys(JSON.parse(json));
    if (columns.length > 0 && columns.every((column) => /^\w+$/.test(column))) return columns;
  } catch {
    // Reported below.
  }
  throw new BackupError("is damaged: a row cannot be read");
}

async function inTransaction<T>(
  url: string,
  mode: string,
  work: (sql: TransactionSql) => Promise<T>,
): Promise<T> {
  const sql = connect(url, { max: 1 });
  try {
    return (await sql.begin(mode, work)) as T;
  } finally {
    await sql.end({ timeout: 1 });
  }
}
