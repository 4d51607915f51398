import { messageOf } from "../protocol/errors.js";
import { ChangeFeed } from "./change-feed.js";
import { Cleanup } from "./cleanup.js";
import { Database, withinDeadline } from "./database.js";
import { LogReads } from "./log/log-reads.js";
import { LogWrites } from "./log/log-writes.js";
import { createLookups, type Lookups } from "./lookups.js";
import { migrate } from "./migrate.js";
import { PgpIndex } from "./pgp-index.js";
import { PgpSearches } from "./pgp-searches.js";
import { Recoveries } from "./recoveries.js";
import { Registry } from "./registry.js";
import { Searches } from "./searches.js";
import { Standby } from "./standby.js";
import { Writes } from "./writes.js";
import { ZoneKeyTable } from "./zone-key-table.js";

/** The phonebook's database. It stores and finds; it decides nothing. */
export class Store {
  readonly lookups: Lookups;
  readonly searches: Searches;
  readonly writes: Writes;
  readonly recoveries: Recoveries;
  readonly registry: Registry;
  readonly pgpIndex: PgpIndex;
  readonly pgpSearches: PgpSearches;
  readonly logReads: LogReads;
  readonly logWrites: LogWrites;
  readonly zoneKeys: ZoneKeyTable;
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
    this.logReads = new LogReads(database.batches);
    this.logWrites = new LogWrites(database.general);
    this.zoneKeys = new ZoneKeyTable(database.general);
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
