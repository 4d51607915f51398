// connection/ turns DATABASE_URL into connections, reading it as psql does. Each goes to the
// primary and has the settings that our queries rely on (session.ts), whatever the defaults of the
// database or a pooler in between.

import { DrizzleQueryError } from "drizzle-orm";
import { drizzle, type PostgresJsDatabase } from "drizzle-orm/postgres-js";
import postgres, { type Options, type Sql } from "postgres";
import { DensysError, unavailable } from "../../protocol/base/errors.js";
import { destinationOf } from "./destination.js";
import { dialler } from "./dial.js";
import { openingThrough } from "./driver-internals.js";
import { withSafeWrites } from "./session.js";

/** How long a request waits for one answer from the database. */
const DEADLINE_SECONDS = 4;
/** The longest that the driver lets a statement wait: for a connection, an answer, and a cancel. */
const LONGEST_WAIT_MS = (2 * (DEADLINE_SECONDS + 1) + 1) * 1000;
const IDLE_TRANSACTION_SECONDS = 10;

export type Orm = PostgresJsDatabase & { $client: Sql };
export type Transaction = Parameters<Parameters<Orm["transaction"]>[0]>[0];

type DriverOptions = Options<Record<string, never>>;

/** Every connection is made here, so no query has to mind how the database is configured. */
export function connect(url: string, options: DriverOptions): Sql {
  const destination = destinationOf(url);
  const { hosts, user, password, database, connectSeconds, driverOptions } = destination;
  const sql = postgres(`postgres://?${new URLSearchParams(driverOptions)}`, {
    host: hosts.map(({ name }) => name),
    port: hosts.map(({ port }) => port),
    user,
    password,
    database,
    ...openingThrough(dialler(destination)),
    // Never a standby, which could give stale answers. This also follows a failover.
    // Not "read-write": the driver lets a hot standby pass as that.
    target_session_attrs: "primary",
    connect_timeout: connectSeconds,
    backoff: (attempt: number) => Math.min(0.05 * 2 ** attempt, 0.5),
    // Queries never queue behind a slow one on the same connection.
    max_pipeline: 1,
    onnotice: () => {},
    // It would put the parameters of queries into errors.
    debug: false,
    ...options,
  } as unknown as DriverOptions);
  // A frozen server must let go of its locks, but a backup may wait on its pipe for any time.
  return withSafeWrites(sql, options.query_timeout ? IDLE_TRANSACTION_SECONDS : 0);
}

/** Two pools, so that statements waiting for a row lock cannot starve batched lookups. */
export class Database {
  /** For statements that never wait for a lock. */
  readonly batches: Orm;
  readonly general: Orm;

  constructor(url: string) {
    // The driver clears away what a request has stopped waiting for.
    const seconds = DEADLINE_SECONDS + 1;
    const limits = { query_timeout: seconds, queue_timeout: seconds, cancel_timeout: 1 };
    this.batches = drizzle(connect(url, { ...limits, max: 10 }));
    this.general = drizzle(connect(url, { ...limits, max: 5 }));
  }

  /**
   * Runs one statement that may wait for a connection or a lock. If that could take it past the
   * caller's deadline, it gets a transaction, so that it can be rolled back.
   */
  commitBefore<T>(
    deadline: number | undefined,
    statement: (orm: Orm | Transaction) => PromiseLike<T>,
  ): PromiseLike<T> {
    if ((deadline ?? Infinity) > performance.now() + LONGEST_WAIT_MS)
      return statement(this.general);
    return this.general.transaction(async (orm) => {
      checkDeadline(deadline);
      const result = await statement(orm);
      checkDeadline(deadline);
      return result;
    });
  }

  async close(): Promise<void> {
    await Promise.all([this.batches, this.general].map((orm) => orm.$client.end({ timeout: 1 })));
  }
}

/** Stops a write whose caller has given up. `deadline` is on the clock of `performance.now()`. */
export function checkDeadline(deadline = Infinity): void {
  if (performance.now() >= deadline) throw unavailable("the request's deadline has passed");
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
function driverError(error: unknown): unknown {
  return error instanceof DrizzleQueryError ? error.cause : error;
}

/** Whether Postgres turned a statement down over the data in it, and so stored none of it. */
export function isDataError(error: unknown): error is postgres.PostgresError {
  return error instanceof postgres.PostgresError && /^(22|23|54|P0)/.test(error.code);
}
