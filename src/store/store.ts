// store/ is the phonebook's Postgres database, and has all of its SQL. It stores and finds, and
// leaves the rules to phonebook/. A write that returns is durable, on a synchronous standby too,
// and a request's query is answered or fails as "unavailable" within a deadline.

import { messageOf } from "../protocol/base/errors.js";
import { Database, withinDeadline } from "./connection/database.js";
import { LogReads } from "./log/log-reads.js";
import { LogWrites } from "./log/log-writes.js";
import { migrate } from "./migrate.js";
import { Invites } from "./moderation/invites.js";
import { RecentWrites } from "./moderation/recent-writes.js";
import { RefusedRanges } from "./moderation/refused-ranges.js";
import { ChangeFeed } from "./names/change-feed.js";
import { Cleanup } from "./names/cleanup.js";
import { createLookups, type Lookups } from "./names/lookups.js";
import { Recoveries } from "./names/recoveries.js";
import { Registry } from "./names/registry.js";
import { Searches } from "./names/searches.js";
import { Writes } from "./names/writes.js";
import { PgpIndex } from "./pgp/key-index.js";
import { PgpSearches } from "./pgp/searches.js";
import { PgpTakedown } from "./pgp/takedown.js";
import { RelayTables } from "./relay-tables.js";
import { Standby } from "./standby.js";
import { ZoneKeyTable } from "./zone-key-table.js";

export class Store {
  readonly lookups: Lookups;
  readonly searches: Searches;
  readonly writes: Writes;
  readonly recoveries: Recoveries;
  readonly registry: Registry;
  readonly pgpIndex: PgpIndex;
  readonly pgpSearches: PgpSearches;
  readonly pgpTakedown: PgpTakedown;
  readonly invites: Invites;
  readonly refusedRanges: RefusedRanges;
  readonly recentWrites: RecentWrites;
  readonly logReads: LogReads;
  readonly logWrites: LogWrites;
  readonly zoneKeys: ZoneKeyTable;
  readonly relay: RelayTables;
  readonly cleanup: Cleanup;
  readonly standby: Standby;
  readonly feed: ChangeFeed;
  readonly #database: Database;

  static async open(url: string): Promise<Store> {
    try {
      await migrate(url);
    } catch (cause) {
      throw new Error(`cannot use the database: ${messageOf(cause)}`, { cause });
    }
    return new Store(new Database(url));
  }

  private constructor(database: Database) {
    this.#database = database;
    this.feed = new ChangeFeed(database.batches);
    this.lookups = createLookups(database.batches);
    this.searches = new Searches(database.batches);
    this.writes = new Writes(database, this.feed);
    this.recoveries = new Recoveries(database, this.feed);
    this.registry = new Registry(database.general, this.feed);
    this.standby = new Standby(database.general);
    this.pgpIndex = new PgpIndex(database.general);
    this.pgpSearches = new PgpSearches(database.batches);
    this.pgpTakedown = new PgpTakedown(database.general, this.feed);
    this.invites = new Invites(database.general);
    this.refusedRanges = new RefusedRanges(database.batches);
    this.recentWrites = new RecentWrites(database.general);
    this.logReads = new LogReads(database.batches);
    this.logWrites = new LogWrites(database.general);
    this.zoneKeys = new ZoneKeyTable(database.general);
    this.relay = new RelayTables(database);
    this.cleanup = new Cleanup(database.general);
  }

  async ping(): Promise<void> {
    await withinDeadline(this.#database.batches.$client`select 1`);
  }

  async close(): Promise<void> {
    await this.feed.flush();
    await this.#database.close();
  }
}
