import { DrizzleQueryError } from "drizzle-orm";
import { drizzle, type PostgresJsDatabase } from "drizzle-orm/postgres-js";
import postgres, { type Options, type Sql } from "postgres";
import { DensysError, unavailable } from "../protocol/errors.js";

/** How long a request waits for one answer from the database. */
export const DEADLINE_SECONDS = 4;

export type Orm = PostgresJsDatabase & { $client: Sql };
export type Transaction = Parameters<Parameters<Orm["transaction"]>[0]>[0];

type DriverOptions = Options<Record<string, never>>;

export function connect(url: string, options: DriverOptions): Sql {
  return postgres(url, {
    // Never a standby, which could give stale answers. This also follows a failover.
    // Not "read-write": the driver lets a hot standby pass as that.
    target_session_attrs: "primary",
    connect_timeout: 3,
    backoff: (attempt) => Math.min(0.05 * 2 ** attempt, 0.5),
    // Queries never queue behind a slow one on the same connection.
    max_pipeline: 1,
    onnotice: () => {},
    connection: { application_name: "densys" },
    ...options,
  });
}

/** Two pools, so that statements waiting for a row lock cannot starve the batches. */
export class Database {
  /** For statements that never wait for a lock. */
  readonly batches: Orm;
  readonly general: Orm;

  constructor(url: string) {
    // The driver gives up after our deadline, not before: a commit that it cancels while it waits
    // for a synchronous standby reports success, and must not be acknowledged.
    const limits = { query_timeout: DEADLINE_SECONDS + 1, cancel_timeout: 1 };
    this.batches = drizzle(connect(url, { ...limits, max: 10 }));
    this.general = drizzle(connect(url, { ...limits, max: 5 }));
  }

  async close(): Promise<void> {
    await Promise.all([this.batches, this.general].map((orm) => orm.$client.end({ timeout: 1 })));
  }
}

/** Every query goes through here: whatever goes wrong becomes "unavailable", and in time. */
export function withinDeadline<T>(query: PromiseLike<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const fail = (error: unknown): void => {
      clearTimeout(timer);
      if (error instanceof DensysError) reject(error);
      else reject(unavailable("the database is not answering", driverError(error)));
    };
    const timer = setTimeout(
      () => fail(new Error(`no answer in ${DEADLINE_SECONDS} s`)),
      DEADLINE_SECONDS * 1000,
    );
    query.then((result) => {
      clearTimeout(timer);
      resolve(result);
    }, fail);
  });
}

/** Drizzle's own message lists the parameters, and those must stay out of logs. */
export function driverError(error: unknown): unknown {
  return error instanceof DrizzleQueryError ? error.cause : error;
}

/** Whether Postgres turned a statement down over the data in it, and so stored none of it. */
export function isDataError(error: unknown): error is postgres.PostgresError {
  return error instanceof postgres.PostgresError && /^(22|23|54|P0)/.test(error.code);
}
