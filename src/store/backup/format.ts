// A backup is lines of JSON: a header, one line for each row, and a trailer that counts the rows
// and has the SHA-256 of all lines before it.

import { createHash, type Hash } from "node:crypto";
import { LOG_TABLES } from "../log/rows.js";

/** In the order of a backup, where a row comes after the rows that it refers to. */
export const PHONEBOOK_TABLES = [
  "names",
  "key_changes",
  "recovery_changes",
  "blocked_names",
  "pgp_revocations",
  "pgp_subkeys",
  "pgp_queue",
  "pgp_publishers",
  "blocked_keys",
  "invites",
  "refused_ranges",
] as const;
export const TABLES_WITHOUT_LOG = [...PHONEBOOK_TABLES, "zone_keys"] as const;
export const TABLES = [...TABLES_WITHOUT_LOG, ...LOG_TABLES] as const;
type Table = (typeof TABLES)[number];

export interface BackupRow {
  table: Table;
  /** The row as Postgres's `row_to_json` writes it. It stays text, so 64-bit numbers survive. */
  json: string;
}

/** Each version adds tables. Columns that a row lacks take their defaults. */
const VERSION = 3;
const HEADER = /^\{"densysBackup":([1-9]\d*)\}$/;
const ROW = new RegExp(`^\\{"(${TABLES.join("|")})":(\\{.*\\})\\}$`, "s");
const MAX_LINE_LENGTH = 131_072;

export class BackupError extends Error {
  constructor(fault: string) {
    super(`the backup ${fault}; nothing was imported`);
  }
}

export class BackupWriter {
  readonly #hash: Hash = createHash("sha256");
  #rows = 0;

  header(version: number = VERSION): string {
    return this.#line(JSON.stringify({ densysBackup: version }));
  }

  row({ table, json }: BackupRow): string {
    this.#rows++;
    return this.#line(`{"${table}":${json}}`);
  }

  trailer(): string {
    return `${JSON.stringify({ rows: this.#rows, sha256: this.#hash.copy().digest("hex") })}\n`;
  }

  #line(text: string): string {
    this.#hash.update(`${text}\n`);
    return `${text}\n`;
  }
}

/** Takes a backup's text in pieces. Rows that it returns can be trusted only once `end` passes. */
export class BackupReader {
  /** Writes the backup again, which gives the trailer that a whole one must have. */
  readonly #mirror = new BackupWriter();
  #unfinished = "";
  #lines = 0;
  #complete = false;

  push(text: string): BackupRow[] {
    const lines = (this.#unfinished + text).split("\n");
    this.#unfinished = lines.pop() ?? "";
    const rows = lines.flatMap((line) => this.#read(line.trimEnd()) ?? []);
    if (this.#unfinished.length > MAX_LINE_LENGTH) {
      throw new BackupError(`is damaged: line ${this.#lines + 1} is too long`);
    }
    return rows;
  }

  end(): void {
    const last = this.#unfinished.trimEnd();
    if (this.#complete ? last === "" : `${last}\n` === this.#mirror.trailer() && this.#lines > 0)
      return;
    throw new BackupError(this.#complete ? "has text after its last line" : "is cut off");
  }

  #read(line: string): BackupRow | undefined {
    if (line === "") return undefined;
    if (this.#complete) throw new BackupError("has text after its last line");
    if (++this.#lines === 1) return this.#readHeader(line);
    const [, table, json] = ROW.exec(line) ?? [];
    if (table && json) {
      const row = { table: table as Table, json };
      this.#mirror.row(row);
      return row;
    }
    this.#complete = `${line}\n` === this.#mirror.trailer();
    if (this.#complete) return undefined;
    const fault = line.startsWith('{"rows":')
      ? "its checksum is wrong"
      : `line ${this.#lines} is no row`;
    throw new BackupError(`is damaged: ${fault}`);
  }

  #readHeader(line: string): undefined {
    const version = Number(HEADER.exec(line)?.[1]);
    if (version <= VERSION) return void this.#mirror.header(version);
    throw new BackupError(
      line.startsWith('{"densysBackup":')
        ? "is from a newer densys, so upgrade this one"
        : "does not start like one from densys admin export (is it still compressed?)",
    );
  }
}
