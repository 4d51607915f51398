import type { Sql } from "postgres";
import { Batcher } from "../../protocol/base/batcher.js";
import type { Tile } from "../../protocol/log/tiles.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { type Orm, withinDeadline } from "../connection/database.js";
import { type LogState, levelOf, type MapQuery, type MapRows, readMap, readState } from "./rows.js";

/** What the phonebook and the log each have of one name. */
export interface NameLogStatus {
  name: FoldedName;
  /** Null unless the map has the name as living. */
  label: Uint8Array | null;
  vrfProof: Uint8Array | null;
  /** Null unless the phonebook has the name. */
  expiresAtMs: number | null;
  /** Whether a change of it is queued or pending. */
  waiting: boolean;
}

export interface StoredLink {
  record: Uint8Array | null;
  hash: Uint8Array | null;
}

interface StoredTile {
  content: Uint8Array;
  origin: string;
  /** The latest, whether pending or published. */
  checkpoint: string;
}

/** Reads of the log. Concurrent ones share statements, and each statement is one snapshot. */
export class LogReads {
  readonly #sql: Sql;
  readonly #states = new Batcher<void, LogState | undefined>(async (asked) => {
    const state = await withinDeadline(readState(this.#sql));
    return asked.map(() => state);
  });
  readonly #statuses = new Batcher<FoldedName, NameLogStatus>((names) => this.#readStatuses(names));
  readonly #tiles = new Batcher<Tile, StoredTile | undefined>((tiles) => this.#readTiles(tiles));

  constructor(orm: Orm) {
    this.#sql = orm.$client;
  }

  state(): Promise<LogState | undefined> {
    return this.#states.add();
  }

  statuses(names: FoldedName[]): Promise<NameLogStatus[]> {
    return this.#statuses.addAll(names);
  }

  /** Each at its greatest width. */
  tiles(tiles: Tile[]): Promise<(StoredTile | undefined)[]> {
    return this.#tiles.addAll(tiles);
  }

  map(query: MapQuery): Promise<MapRows> {
    return withinDeadline(readMap(this.#sql, query));
  }

  chain(label: Uint8Array, after: number, limit: number): Promise<StoredLink[]> {
    return withinDeadline(this.#sql<StoredLink[]>`
      select record, hash from (
        (select version, record, hash from log_records
         where label = ${label} and version > ${after} order by version limit ${limit})
        union all
        select version, record, null from log_leaves where label = ${label} and version > ${after}
      ) as links order by version limit ${limit}`);
  }

  async namesAfter(after: string, limit: number): Promise<FoldedName[]> {
    const query = this
      .#sql`select name from names where name > ${after} order by name limit ${limit}`;
    return (await withinDeadline(query.values())).flat();
  }

  #readStatuses(names: FoldedName[]): Promise<NameLogStatus[]> {
    return withinDeadline(this.#sql<NameLogStatus[]>`
      select wanted as name, label, vrf_proof as "vrfProof",
        (select (extract(epoch from expires_at) * 1000)::float8 from names where name = wanted) as "expiresAtMs",
        exists (select from log_queue where name = wanted offset 0)
          or exists (select from log_staged where name = wanted offset 0) as waiting
      from unnest(${names}::text[]) with ordinality as asked(wanted, place)
      left join lateral (select * from log_names where name = wanted order by name limit 1) as logged on true
      order by place`);
  }

  async #readTiles(tiles: Tile[]): Promise<(StoredTile | undefined)[]> {
    const rows = await withinDeadline(this.#sql<StoredTile[]>`
      select (select content from log_tiles where level = its_level and index = its_index) as content,
        (select origin from log_state) as origin,
        (select checkpoint from log_epochs order by size desc limit 1) as checkpoint
      from unnest(${tiles.map(levelOf)}::int[], ${tiles.map(({ index }) => index)}::bigint[])
        with ordinality as asked(its_level, its_index, place)
      order by place`);
    return rows.map((row) => (row.content ? row : undefined));
  }
}
