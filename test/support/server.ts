import { randomUUID } from "node:crypto";
import { createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { pino } from "pino";
import postgres from "postgres";
import { afterAll, beforeAll, expect, inject } from "vitest";
import { Densys, Identity, PhonebookService } from "../../src/client/index.js";
import { startServer } from "../../src/service/start-server.js";

export const INVITE = "the-invite-token";
export const DAY = 86_400_000;

/** Defaults that an operator may give a database, and that must make no difference. */
export const ODD_DEFAULTS = {
  DateStyle: "SQL, DMY",
  TimeZone: "Asia/Kathmandu",
  IntervalStyle: "sql_standard",
  default_transaction_isolation: "repeatable read",
  default_transaction_read_only: "on",
  bytea_output: "escape",
  client_encoding: "LATIN1",
  standard_conforming_strings: "off",
  array_nulls: "off",
  synchronous_commit: "off",
  client_min_messages: "error",
  statement_timeout: "250ms",
  lock_timeout: "1ms",
  idle_in_transaction_session_timeout: "20ms",
  idle_session_timeout: "2s",
};

export const setDefaults = (url, defaults) =>
  withSql(url, async (sql) => {
    const [{ name }] = await sql`select current_database() as name`;
    const alter = ([key, value]) => `alter database ${name} set ${key} = '${value}';`;
    await sql.unsafe(Object.entries(defaults).map(alter).join(""));
  });

/** The tests' own connections undo those defaults. */
const USUAL = {
  DateStyle: "ISO",
  bytea_output: "hex",
  default_transaction_isolation: "read committed",
  default_transaction_read_only: "off",
  statement_timeout: "0",
  lock_timeout: "0",
  idle_in_transaction_session_timeout: "0",
  idle_session_timeout: "0",
};

export async function withSql(url, work) {
  const sql = postgres(url, { max: 1, onnotice: () => {}, connection: USUAL });
  try {
    return await work(sql);
  } finally {
    await sql.end();
  }
}

export async function createDatabase(options = "") {
  const name = `test_${randomUUID().replaceAll("-", "")}`;
  await withSql(inject("postgresUrl"), (sql) => sql.unsafe(`create database ${name} ${options}`));
  const url = inject("postgresUrl").replace("/postgres?", `/${name}?`);
  if (process.env.ODD_DEFAULTS) await setDefaults(url, ODD_DEFAULTS);
  return url;
}

export const uniqueName = () => `name-${randomUUID().slice(0, 13)}`;

/** The real server in this process, with a clock that a test can move. */
export async function launch(settings = {}) {
  // A copy is quicker than the migrations, but they too have to work under odd defaults.
  const databaseUrl =
    settings.databaseUrl ??
    (await createDatabase(process.env.ODD_DEFAULTS ? "" : "template migrated"));
  const logs = [];
  const clock = { offset: 0 };
  const running = await startServer(
    {
      port: 0,
      dnsPort: 0,
      captcha: "altcha",
      captchaCost: 2,
      rateLimit: "off",
      inviteToken: INVITE,
      ...settings,
      databaseUrl,
    },
    pino({ level: settings.logLevel ?? "info" }, { write: (line) => logs.push(line) }),
    () => new Date(Date.now() + clock.offset),
  );
  const reader = postgres(databaseUrl, { max: 1, idle_timeout: 1, connection: USUAL });
  const url = `${running.url.split(":")[0]}://[::1]:${running.port}`;
  return {
    ...running,
    ...access(url),
    databaseUrl,
    logs,
    clock,
    /** Steps the sequencer until the log has every change, and an epoch for the clock. */
    catchUp: () => running.phonebook.log.catchUp(),
    sql: (work) => withSql(databaseUrl, work),
    /** For a select that is repeated often: the connection stays, which saves starting a backend. */
    select: (work) => work(reader),
    async stop() {
      await Promise.all([running.stop(), reader.end({ timeout: 0 })]);
      expect(logs.filter((line) => line.includes("internal error"))).toEqual([]);
    },
  };
}

/** Ways to talk to a server, wherever it runs. */
export function access(url) {
  const rpc = createClient(
    PhonebookService,
    createConnectTransport({ baseUrl: url, httpVersion: "1.1" }),
  );
  const client = (options) => new Densys({ server: url, ...options });
  return {
    url,
    rpc,
    client,
    fetch: (path, init) => fetch(url + path, init),
    /** Provisions a name with its 32-byte key file alone, as the published protocol does. */
    async provision(name = uniqueName(), identity = Identity.generate()) {
      const { key, scheme } = identity.publicKey ?? { key: identity };
      await rpc.provision({
        name,
        key,
        scheme: scheme === "eddsa-blake2b" ? 2 : 1,
        inviteToken: INVITE,
      });
      return { name, identity, key: Buffer.from(key) };
    },
  };
}

/** A server for the tests of the enclosing suite. */
export function useServer(settings) {
  const server = {};
  beforeAll(async () => {
    Object.assign(
      server,
      await launch(typeof settings === "function" ? await settings() : settings),
    );
  });
  afterAll(() => server.stop?.());
  return server;
}

/** The error of a promise that has to fail. */
export const failureOf = (promise) =>
  promise.then(
    () => expect.unreachable("this should have failed"),
    (error) => error,
  );
