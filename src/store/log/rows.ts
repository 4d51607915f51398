// log/ stores the transparency log: log-reads.ts reads it, log-writes.ts changes it, and
// locked-log.ts is the transaction that makes an epoch. One server at a time holds that lock, and
// the map's tables always show the published epoch.
//
// This file has the rows' types, and the queries that readers and writers share.

import type { PendingQuery, Row, Sql, TransactionSql } from "postgres";
import type { Tile } from "../../protocol/log/tiles.js";
import type { FoldedName } from "../../protocol/names/name.js";

export type Client = Sql | TransactionSql;

/** `log_state` comes first, since whoever changes the others locks it first. */
export const LOG_TABLES = [
  "log_state",
  "log_epochs",
  "log_queue",
  "log_staged",
  "log_imports",
  "log_names",
  "log_leaves",
  "log_records",
  "log_nodes",
  "log_tiles",
] as const;

/** Leaves whose labels agree in this many bits make a bucket, and are read together. */
export const BUCKET_BITS = 20;

export interface LogSecrets {
  origin: string;
  signingSeed: Uint8Array;
  vrfSeed: Uint8Array;
}

export interface StoredEpoch {
  size: number;
  complete: boolean;
  checkpoint: string;
  entry: Uint8Array;
  edge: Uint8Array;
}

export interface LogState {
  secrets: LogSecrets;
  importId: string;
  labelledTo: string | null;
  importedTo: number | null;
  published: StoredEpoch | undefined;
  pending: StoredEpoch | undefined;
  /** Counted up to `MAX_COUNTED`. */
  queued: number;
}

export interface Labelled {
  label: Uint8Array;
  vrfProof: Uint8Array | null;
}

export interface Change extends Labelled {
  name: FoldedName;
  record: Uint8Array;
  /** Whether the record is a tombstone. */
  ends: boolean;
}

export interface StoredLeaf {
  label: Uint8Array;
  version: number;
  previousHead: Uint8Array;
  record: Uint8Array;
}

/** The rows of the map that some labels need. */
export interface MapQuery {
  nodes: number[];
  buckets: number[];
  /** Buckets whose nearest leaves on either side are wanted too. */
  around: number[];
}

export interface MapRows {
  epoch: StoredEpoch | undefined;
  nodes: Map<number, Uint8Array>;
  leaves: StoredLeaf[];
}

const MAX_COUNTED = 100_000;

export function levelOf({ level }: Pick<Tile, "level">): number {
  return level === "entries" ? -1 : level;
}

/** A condition on a row of `names`: neither the map nor the queue has its name. */
export function isNewToLog(sql: Client): PendingQuery<Row[]> {
  return sql`
    not exists (select from log_names where log_names.name = names.name offset 0)
    and not exists (select from log_queue where log_queue.name = names.name offset 0)`;
}

/** Undefined until a server has begun the log. */
export async function readState(sql: Client): Promise<LogState | undefined> {
  type Joined = LogSecrets &
    StoredEpoch &
    Pick<LogState, "importId" | "labelledTo" | "importedTo" | "queued"> & { published: unknown };
  const rows = await sql<Joined[]>`
    select origin, signing_seed as "signingSeed", vrf_seed as "vrfSeed", import_id as "importId",
      labelled_to as "labelledTo", imported_to as "importedTo",
      published, size::float8, complete, checkpoint, entry, edge,
      (select count(*)::int from (select from log_queue limit ${MAX_COUNTED}) as few) as queued
    from log_state left join log_epochs on true`;
  if (!rows[0]) return undefined;
  const { origin, signingSeed, vrfSeed, importId, labelledTo, importedTo, queued } = rows[0];
  const [published, pending] = [true, false].map((is) => rows.find((row) => row.published === is));
  const secrets = { origin, signingSeed, vrfSeed };
  return { secrets, importId, labelledTo, importedTo, queued, published, pending };
}

const LEAF = "select 'leaf', version::float8, label, previous_head, record, null::text, null::bool";
const FIRST = `substring(int4send(bucket << ${32 - BUCKET_BITS - 8}) from 2)`;
const LAST = `substring(int4send((bucket + 1 << ${32 - BUCKET_BITS - 8}) - 1) from 2) || decode(repeat('ff', 29), 'hex')`;

const READ_MAP = `
  select 'epoch', size::float8, entry, edge, null::bytea, checkpoint, complete from log_epochs where published
  union all
  select 'node', id, slots, null, null, null, null from unnest($1::int[]) as wanted,
    lateral (select * from log_nodes where id = wanted order by id limit 1) as node
  union all
  ${LEAF} from unnest($2::int[]) as bucket,
    lateral (select * from log_leaves where label between ${FIRST} and ${LAST} order by label) as leaf
  union all
  ${LEAF} from unnest($3::int[]) as bucket, lateral (
    (select * from log_leaves where label < ${FIRST} order by label desc limit 1)
    union all
    (select * from log_leaves where label > ${LAST} order by label limit 1)
  ) as leaf`;

/** One statement, and so one snapshot. A leaf may come more than once. */
export async function readMap(sql: Client, { nodes, buckets, around }: MapQuery): Promise<MapRows> {
  const rows = await sql.unsafe(READ_MAP, [nodes, buckets, around], { prepare: true }).values();
  const found: MapRows = { epoch: undefined, nodes: new Map(), leaves: [] };
  for (const [kind, number, first, second, record, checkpoint, complete] of rows) {
    if (kind === "node") found.nodes.set(number, first);
    else if (kind === "leaf")
      found.leaves.push({ version: number, label: first, previousHead: second, record });
    else found.epoch = { size: number, entry: first, edge: second, checkpoint, complete };
  }
  return found;
}
