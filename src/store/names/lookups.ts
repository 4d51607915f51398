// names/ has the queries on names and their histories: lookups here, changes in writes.ts and
// recoveries.ts, new names in registry.ts. No row is cached, so a lookup sees every write that was
// acknowledged before it began.

import { getTableColumns, type SQL, sql } from "drizzle-orm";
import type { PgColumn } from "drizzle-orm/pg-core";
import { Batcher } from "../../protocol/base/batcher.js";
import type { Scheme } from "../../protocol/base/eddsa.js";
import type { FoldedName } from "../../protocol/names/name.js";
import type { FileName, Proof } from "../../protocol/records/files.js";
import { type Orm, withinDeadline } from "../connection/database.js";
import { type Entry, names, pgpRevocations } from "../tables/names.js";

/** Lookups return expired rows too; whether a name is alive is the caller's decision. */
export interface Found {
  name: FoldedName;
  expiresAt: Date;
}

export interface Version extends Found {
  registrationId: Uint8Array;
  revision: number;
  /** The one thing about a name that changes without a new revision. */
  pkiRevocation?: Uint8Array | null;
}

export interface FileContent extends Found {
  content: Uint8Array | null;
}

export interface ProvenFile extends FileContent, Version {
  proof: Proof | null;
  key: Uint8Array;
  scheme: Scheme;
  recoveryKey: Uint8Array | null;
  recoveryCounter: number;
}

/** The columns that are only shown or searched by, or that only recoveries or 0.2 need. */
const UNREAD_BY_WRITES = [
  "displayName",
  "createdAt",
  "keyProof",
  "guaProof",
  "pkiProof",
  "foldedSkeleton",
  "spelledSkeleton",
  "plainSkeleton",
  "dnsKey",
  "pkiKeyId",
  "pkiRank",
  "recoveryOwed",
  "allowanceFullAt",
  "boundAllowanceFullAt",
] as const;

/** As much of a name as decides whether a write is allowed, and what it does. */
export type NameState = Omit<Entry, (typeof UNREAD_BY_WRITES)[number] | "pkiRevocation">;

export type Lookup<Row> = Batcher<FoldedName, Row | undefined>;

/** Batched reads by name, each fetching no more columns than its callers need. */
export interface Lookups {
  content: Record<FileName, Lookup<FileContent>>;
  provenFile: Record<FileName, Lookup<ProvenFile>>;
  version: Lookup<Version>;
  state: Lookup<NameState>;
  entry: Lookup<Entry>;
}

export function createLookups(orm: Orm): Lookups {
  const { name, expiresAt, registrationId, revision, key, scheme } = names;
  const version = { name, expiresAt, registrationId, revision };
  const pkiRevocation = pgpRevocations.keyRevocation;
  return {
    content: perFile((file) => lookup<FileContent>(orm, { name, expiresAt, content: names[file] })),
    provenFile: perFile((file) =>
      lookup<ProvenFile>(orm, {
        ...version,
        content: names[file],
        proof: names[`${file}Proof`],
        key,
        scheme,
        recoveryKey: names.recoveryKey,
        recoveryCounter: names.recoveryCounter,
        ...(file === "pki" && { pkiRevocation }),
      }),
    ),
    version: lookup<Version>(orm, { ...version, pkiRevocation }),
    state: lookup<NameState>(orm, without(getTableColumns(names), UNREAD_BY_WRITES)),
    entry: lookup<Entry>(orm, { ...getTableColumns(names), pkiRevocation }),
  };
}

function perFile<T>(make: (file: FileName) => T): Record<FileName, T> {
  return { key: make("key"), pki: make("pki"), gua: make("gua") };
}

function without<T extends object, Key extends keyof T>(
  all: T,
  keys: readonly Key[],
): Omit<T, Key> {
  const kept = Object.entries(all).filter(([key]) => !keys.includes(key as Key));
  return Object.fromEntries(kept) as Omit<T, Key>;
}

/** A name without pki costs no second lookup. */
function ofItsPgpKey({ name }: PgColumn): SQL {
  return sql`case when pki_fingerprint is not null then (
    select ${sql.identifier(name)} from ${pgpRevocations} where fingerprint = pki_fingerprint
  ) end`;
}

/** Drizzle writes the query, but its general row mapping would cost more than running it. */
function lookup<Row extends Found>(
  orm: Orm,
  columns: { [Field in keyof Row]: PgColumn },
): Lookup<Row> {
  const selected = [...new Set(Object.values(columns) as PgColumn[])];
  const { sql: statement } = orm
    .select(
      Object.fromEntries(
        selected.map((column) => [
          column.name,
          column.table === names ? column : ofItsPgpKey(column),
        ]),
      ),
    )
    .from(names)
    .where(sql`${names.name} = any($1::text[])`)
    .toSQL();
  const fields = (Object.entries(columns) as [string, PgColumn][]).map(([field, column]) => ({
    field,
    column,
    index: selected.indexOf(column),
  }));
  const blank = Object.fromEntries(fields.map(({ field }) => [field, null]));
  const toRow = (values: unknown[]): Row => {
    const row: Record<string, unknown> = { ...blank };
    for (const { field, column, index } of fields) {
      if (values[index] !== null) row[field] = column.mapFromDriverValue(values[index]);
    }
    return row as Row;
  };
  return new Batcher(async (wanted) => {
    const query = orm.$client.unsafe(statement, [wanted], { prepare: true }).values();
    const byName = new Map<FoldedName, Row>();
    for (const row of (await withinDeadline(query)).map(toRow)) byName.set(row.name, row);
    return wanted.map((name) => byName.get(name));
  });
}
