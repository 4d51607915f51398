import { startDatabase } from "../../../service/database.js";
import type { DatabaseSettings } from "../../../service/settings.js";
import {
  hasEmbeddedDatabase,
  shareEmbeddedPostgres,
} from "../../../store/embedded/embedded-postgres.js";
import { Store } from "../../../store/store.js";
import { unlessInterrupted, untilInterrupted } from "../../io/lifetime.js";
import { print, printFitted, warn } from "../../io/terminal.js";

interface StoreOptions extends DatabaseSettings {
  postgresBin?: string;
}

export interface AdminOptions extends StoreOptions {
  json?: boolean;
  yes?: boolean;
  // Each of these has a value in the commands that take it.
  limit: number;
  ranges?: boolean;
  uses: number;
  days: number;
}

/** A mistyped folder would otherwise give a new, empty database, and a backup of that. */
export function checkDatabaseExists({ databaseUrl, dataDir }: StoreOptions): void {
  if (databaseUrl || hasEmbeddedDatabase(dataDir)) return;
  throw new Error(`there is no database in ${dataDir}; set DENSYS_DATA_DIR or DATABASE_URL`);
}

/** Opens the database for `work`, and lets go of it again, also when interrupted. */
export async function withStore<T>(
  options: StoreOptions,
  interrupted: AbortSignal,
  work: (store: Store, url: string) => Promise<T>,
): Promise<T> {
  const starting = options.databaseUrl
    ? startDatabase(options, warn)
    : shareEmbeddedPostgres(options.dataDir, warn, options.postgresBin);
  const { url, stop } = await starting.catch((error) => {
    // Ctrl-C also reaches the programs that set Postgres up.
    interrupted.throwIfAborted();
    throw error;
  });
  return unlessInterrupted(interrupted, async () => {
    const store = await Store.open(url);
    try {
      interrupted.throwIfAborted();
      return await work(store, url);
    } finally {
      await store.close();
    }
  }).finally(stop);
}

export function done({ json }: AdminOptions, result: object, line: string): void {
  if (json) print(JSON.stringify(result));
  else printFitted(line);
}

export function query<T>(options: AdminOptions, work: (store: Store) => Promise<T>): Promise<T> {
  checkDatabaseExists(options);
  return withStore(options, untilInterrupted(), work);
}
