import { subscribe } from "node:diagnostics_channel";
import type { Sql, TransactionSql } from "postgres";
import { connectionIdOf } from "./driver-internals.js";

/** How values are written. These are the only settings that PgBouncer keeps for each client. */
export const FORMATS = {
  client_encoding: "UTF8",
  datestyle: "ISO, MDY",
  timezone: "UTC",
  standard_conforming_strings: "on",
};

/** We keep deadlines of our own. Asked for when connecting, unless a pooler refuses them. */
export const NO_TIMEOUTS = {
  statement_timeout: "0",
  lock_timeout: "0",
  idle_in_transaction_session_timeout: "0",
  idle_session_timeout: "0",
};

/** Our locks work only if each statement sees what was committed before it. */
const MODE = "isolation level read committed read write";
/** The same for a transaction that no `begin` opens. */
const MODE_SETTINGS = [
  "set transaction_isolation = 'read committed'",
  "set transaction_read_only = off",
];

/** Set in each transaction, since nothing else holds behind a pooler. */
const localSettings = (idleSeconds: number): string => `
  select
    set_config('statement_timeout', '0', true),
    set_config('lock_timeout', '0', true),
    set_config('idle_in_transaction_session_timeout', '${idleSeconds}s', true),
    set_config('array_nulls', 'on', true),
    set_config('client_min_messages', 'warning', true),
    set_config('bytea_output', 'hex', true),
    case when current_setting('transaction_timeout', true) <> '0'
      then set_config('transaction_timeout', '0', true) end,
    case when current_setting('synchronous_commit') <> 'remote_apply'
      then set_config('synchronous_commit', 'on', true) end`;

const PREPARED = { prepare: true, simple: false };

/**
 * Connections whose commit stopped waiting for its synchronous standby. Postgres reports such a
 * commit as a success, with a warning that has no code of its own and is in the server's language.
 */
const unreplicated = new Set<number>();
subscribe("postgres:notice", (message) => {
  const { notice, connection } = message as { notice: { routine?: string }; connection: number };
  if (notice.routine === "SyncRepWaitForLSN") unreplicated.add(connection);
});

type Statement = ReturnType<Sql["unsafe"]>;
type Work = (sql: TransactionSql) => unknown;

/**
 * The same client, on which every transaction has our settings and fails unless its commit is
 * durable. A statement that does not start with `select` gets such a transaction of its own, so a
 * `select` that writes through a function belongs in `begin`. Give another isolation level to
 * `begin`: Drizzle's option for it comes too late.
 */
export function withSafeWrites(sql: Sql, idleSeconds: number): Sql {
  const settings = localSettings(idleSeconds);

  async function begin(...args: [Work] | [string, Work]): Promise<unknown> {
    const [mode, work] = args.length === 1 ? ["", args[0]] : args;
    let first: Statement | undefined;
    const result = await sql.begin(`${MODE} ${mode}`, (transaction) => {
      first = transaction.unsafe(settings, [], PREPARED).execute();
      return work(transaction);
    });
    confirmReplicated(first);
    return result;
  }

  /** Postgres runs a batch as one transaction, and answers all of it at once. */
  async function alone(query: Statement): Promise<unknown> {
    const first = [...MODE_SETTINGS, settings].map((text) => sql.unsafe(text, [], PREPARED));
    const batch = sql.batch([...first, query]);
    const results = await batch;
    confirmReplicated(batch);
    return results.at(-1);
  }

  /** The query may yet be used as a fragment of another, so it runs only when it is awaited. */
  function statement(text: string, query: Statement): Statement {
    if (/^\s*select\b/i.test(text)) return query;
    let running: Promise<unknown> | undefined;
    const run = (): Promise<unknown> => (running ??= alone(query));
    const overrides = {
      // biome-ignore lint/suspicious/noThenProperty: it stands in for a query
      then: (...handlers: []) => run().then(...handlers),
      catch: (...handlers: []) => run().catch(...handlers),
      finally: (...handlers: []) => run().finally(...handlers),
      execute: run,
      values() {
        query.values();
        return run();
      },
    };
    // The query itself keeps its methods, which the driver calls when the batch fails.
    return new Proxy(query, {
      get: (_, key) => Reflect.get(Object.hasOwn(overrides, key) ? overrides : query, key),
    });
  }

  const unsafe = (...args: Parameters<Sql["unsafe"]>): Statement =>
    statement(args[0], sql.unsafe(...args));

  return new Proxy(sql, {
    get: (_, key) => (key === "begin" ? begin : key === "unsafe" ? unsafe : Reflect.get(sql, key)),
    apply(_, self, args) {
      const built = Reflect.apply(sql, self, args);
      return args[0]?.raw ? statement(args[0][0], built) : built;
    },
  });
}

function confirmReplicated(query: unknown): void {
  const connection = connectionIdOf(query);
  if (connection !== undefined && unreplicated.delete(connection))
    throw new Error("the commit was cancelled before the synchronous standby had it");
}
