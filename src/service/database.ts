import { destinationOf } from "../store/connection/destination.js";
import { DatabaseUrlError } from "../store/connection/url.js";
import {
  type RunningDatabase,
  startEmbeddedPostgres,
} from "../store/embedded/embedded-postgres.js";
import { SettingError } from "./setting-values.js";
import type { DatabaseSettings } from "./settings.js";

/** The external database, or else the embedded one, started. */
export async function startDatabase(
  { databaseUrl, dataDir }: DatabaseSettings,
  warn: (message: string) => void,
): Promise<RunningDatabase> {
  if (!databaseUrl) return startEmbeddedPostgres(dataDir, warn);
  try {
    destinationOf(databaseUrl);
  } catch (error) {
    throw error instanceof DatabaseUrlError ? new SettingError(error.message) : error;
  }
  return { url: databaseUrl, stop: async () => {} };
}
