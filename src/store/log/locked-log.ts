import type { TransactionSql } from "postgres";
import type { Scheme } from "../../protocol/base/eddsa.js";
import type { LogRecord } from "../../protocol/log/record.js";
import type { Tile } from "../../protocol/log/tiles.js";
import type { FoldedName } from "../../protocol/names/name.js";
import {
  type Change,
  isNewToLog,
  type Labelled,
  levelOf,
  type MapQuery,
  type MapRows,
  readMap,
  type StoredEpoch,
  type StoredLeaf,
} from "./rows.js";

/** A name as a change left it. */
export interface Snapshot {
  name: FoldedName;
  kind: LogRecord["kind"];
  timeMs: number;
  registrationId: Uint8Array;
  revision: number;
  scheme: Scheme;
  keys: Uint8Array;
  recoveryKey: Uint8Array | null;
  recoveryCounter: number;
  pkiDigest: Uint8Array | null;
}

export interface TileGrowth extends Pick<Tile, "level" | "index"> {
  added: Uint8Array;
}

/** What an epoch changes in the map's tables. */
export interface MapUpdate {
  /** Each name's last change. */
  latest: Change[];
  leaves: StoredLeaf[];
  superseded: { label: Uint8Array; version: number; hash: Uint8Array; record: Uint8Array }[];
  /** The records before these are erased. */
  tombstones: { label: Uint8Array; version: number }[];
  nodes: { id: number; slots: Uint8Array }[];
}

/** A transaction that holds the log's lock. */
export class LockedLog {
  readonly #sql: TransactionSql;

  constructor(sql: TransactionSql) {
    this.#sql = sql;
  }

  /** Deletes, since a change with a lower id than one taken here may yet be committed. */
  takeQueued(limit: number): Promise<Snapshot[]> {
    return this.#sql<Snapshot[]>`
      with taken as (
        delete from log_queue
        where id = any(array(select id from log_queue order by id limit ${limit})) returning *
      )
      select ${this.#snapshot()} from taken order by id`;
  }

  /** Takes about `limit` names off the import, and gives those that the log still lacks. */
  async takeImports(
    after: number,
    limit: number,
  ): Promise<{ reached: number | null; names: (Snapshot & { label: Uint8Array })[] }> {
    const sql = this.#sql;
    const [step] = await sql<{ reached: number | null }[]>`
      select max(prefix) as reached
      from (select prefix from log_imports where prefix > ${after} order by prefix limit ${limit}) as few`;
    const reached = step?.reached ?? null;
    const names = await sql<(Snapshot & { label: Uint8Array })[]>`
      with taken as (
        delete from log_imports where prefix > ${after} and prefix <= ${reached} returning name as wanted, label
      )
      select label, ${this.#snapshot()} from taken, lateral (
        select *, 'imported' as kind, now() as time, substring(key for 64) as keys, sha256(pki) as pki_digest
        from names where name = wanted and ${isNewToLog(sql)} offset 0
      ) as found order by label`;
    return { reached, names };
  }

  async setImportedTo(prefix: number | null): Promise<void> {
    await this.#sql`update log_state set imported_to = ${prefix}`;
  }

  /** Of those that the map has as living. */
  async labelsOf(names: FoldedName[]): Promise<Map<FoldedName, Labelled>> {
    const rows = await this.#sql<(Labelled & { name: FoldedName })[]>`
      select name, label, vrf_proof as "vrfProof" from log_names where name = any(${names}::text[])`;
    return new Map(rows.map(({ name, ...labelled }) => [name, labelled]));
  }

  readMap(query: MapQuery): Promise<MapRows> {
    return readMap(this.#sql, query);
  }

  async growTiles(tiles: TileGrowth[]): Promise<void> {
    await this.#write(
      `insert into log_tiles (level, index, content) select * from unnest($1::int[], $2::bigint[], $3::bytea[])
       on conflict (level, index) do update set content = log_tiles.content || excluded.content`,
      tiles.map((tile) => ({ ...tile, level: levelOf(tile) })),
      ["level", "index", "added"],
    );
  }

  async holdPending(epoch: StoredEpoch, changes: Change[]): Promise<void> {
    await this.#write(
      `insert into log_staged (name, label, vrf_proof, record, ends, position)
       select * from unnest($1::text[], $2::bytea[], $3::bytea[], $4::bytea[], $5::bool[]) with ordinality`,
      changes,
      ["name", "label", "vrfProof", "record", "ends"],
    );
    await this.#putEpoch(epoch, false);
  }

  /** Gives the pending epoch's changes, for the caller to publish. */
  async takePending(): Promise<Change[]> {
    await this.#sql`delete from log_epochs where not published`;
    return this.#sql<Change[]>`
      with taken as (delete from log_staged returning *)
      select name, label, vrf_proof as "vrfProof", record, ends from taken order by position`;
  }

  async publish(epoch: StoredEpoch, update: MapUpdate): Promise<void> {
    await this.#write(
      `insert into log_names (name, label, vrf_proof) select * from unnest($1::text[], $2::bytea[], $3::bytea[])
       on conflict do nothing`,
      update.latest.filter(({ ends }) => !ends),
      ["name", "label", "vrfProof"],
    );
    await this.#write(
      "delete from log_names where name = any($1::text[])",
      update.latest.filter(({ ends }) => ends),
      ["name"],
    );
    await this.#write(
      `insert into log_leaves (label, version, previous_head, record)
       select * from unnest($1::bytea[], $2::bigint[], $3::bytea[], $4::bytea[])
       on conflict (label) do update
       set version = excluded.version, previous_head = excluded.previous_head, record = excluded.record`,
      update.leaves,
      ["label", "version", "previousHead", "record"],
    );
    await this.#write(
      `insert into log_records (label, version, hash, record)
       select * from unnest($1::bytea[], $2::bigint[], $3::bytea[], $4::bytea[])`,
      update.superseded,
      ["label", "version", "hash", "record"],
    );
    await this.#write(
      `update log_records set record = null from unnest($1::bytea[], $2::bigint[]) as tombstone(label, version)
       where log_records.label = tombstone.label and log_records.version < tombstone.version and record is not null`,
      update.tombstones,
      ["label", "version"],
    );
    await this.#write(
      `insert into log_nodes (id, slots) select * from unnest($1::int[], $2::bytea[])
       on conflict (id) do update set slots = excluded.slots`,
      update.nodes,
      ["id", "slots"],
    );
    await this.#putEpoch(epoch, true);
  }

  async #putEpoch(epoch: StoredEpoch, published: boolean): Promise<void> {
    const { size, complete, checkpoint, entry, edge } = epoch;
    await this.#sql`
      insert into log_epochs (published, size, complete, checkpoint, entry, edge)
      values (${published}, ${size}, ${complete}, ${checkpoint}, ${entry}, ${edge})
      on conflict (published) do update set size = excluded.size, complete = excluded.complete,
        checkpoint = excluded.checkpoint, entry = excluded.entry, edge = excluded.edge`;
  }

  /** Each of `fields` becomes one array among the statement's parameters. */
  async #write<Row>(statement: string, rows: Row[], fields: (keyof Row)[]): Promise<void> {
    if (rows.length === 0) return;
    const columns = fields.map((field) => rows.map((row) => row[field]));
    await this.#sql.unsafe(statement, columns as never[], { prepare: true });
  }

  #snapshot(): ReturnType<typeof isNewToLog> {
    return this.#sql`
      name, kind, floor(extract(epoch from time) * 1000)::float8 as "timeMs",
      registration_id as "registrationId", revision::float8, scheme, keys,
      recovery_key as "recoveryKey", recovery_counter::float8 as "recoveryCounter", pki_digest as "pkiDigest"`;
  }
}
