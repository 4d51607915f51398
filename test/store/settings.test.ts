// @module-tag slow
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { exportBackup, importBackup } from "../../src/store/backup/backup.js";
import { connect } from "../../src/store/connection/database.js";
import { Store } from "../../src/store/store.js";
import { concat, hex } from "../support/files.js";
import { reasonOf, rest } from "../support/interfaces.js";
import { pgBouncer, systemPostgres } from "../support/postgres.js";
import { eventually } from "../support/processes.js";
import {
  createDatabase,
  DAY,
  failureOf,
  launch,
  ODD_DEFAULTS,
  setDefaults,
  uniqueName,
  withSql,
} from "../support/server.js";
import { describeWith } from "../support/tools.js";

async function serve(databaseUrl) {
  const server = await launch({ databaseUrl });
  onTestFinished(() => server.stop());
  return server;
}

/** Through a pooler, timeouts hold until a transaction has set its own, so these spare a busy machine. */
const POOLED_DEFAULTS = {
  ...ODD_DEFAULTS,
  statement_timeout: "3s",
  idle_in_transaction_session_timeout: "3s",
  idle_session_timeout: "0",
};

describeWith(["postgres", "pgbouncer"], "the system's Postgres with odd defaults", () => {
  async function odd(route) {
    const postgres = await systemPostgres();
    const url = route === "direct" ? postgres.url : await pgBouncer(postgres, route);
    await setDefaults(postgres.url, route === "direct" ? ODD_DEFAULTS : POOLED_DEFAULTS);
    return { postgres, url };
  }

  test.each([
    ["session", ""],
    ["transaction", ""],
    ["transaction", "?prepare=false"],
  ])("serves through PgBouncer in %s mode %s", async (mode, query) => {
    const { postgres, url } = await odd(mode);
    const [one, two] = await Promise.all([serve(url + query), serve(url + query)]);
    const exchange = async () => {
      const [name, identity, heir] = [`é${uniqueName()}`, Identity.generate(), Identity.generate()];
      await one.client({ retries: 0 }).provision(name, identity);
      const updates = two.client({ retries: 0 }).watch([name]);
      await updates.next();
      await one.client({ retries: 0 }).rotate(name, identity, heir);
      expect(hex((await updates.next()).value.record.owner.key)).toBe(hex(heir.publicKey.key));
      await updates.return();
    };
    await Promise.all(Array.from({ length: 5 }, exchange));
    expect(await one.phonebook.sweep()).toBe(0);

    for (let pair = 0; pair < 10; pair++) {
      const rivals = await Promise.allSettled([
        one.provision(`pace${pair}`),
        two.provision(`расе${pair}`),
      ]);
      expect(rivals.map(({ status }) => status).sort()).toEqual(["fulfilled", "rejected"]);
    }

    const { name } = await one.provision();
    const expiry = async () =>
      (await postgres.sql((sql) => sql`select expires_at from names where name = ${name}`))[0]
        .expires_at;
    const before = await expiry();
    one.clock.offset = 20 * DAY;
    expect((await one.fetch(`/${name}/key`)).status).toBe(200);
    await eventually(async () => expect((await expiry()) - before).toBeGreaterThan(19 * DAY));
  });

  test.each(["direct", "transaction"])(
    "a commit that stops waiting for its standby is never acknowledged: %s",
    async (route) => {
      const { postgres, url } = await odd(route);
      const server = await serve(url);
      const store = await Store.open(url);
      onTestFinished(() => store.close());
      const [a, b, c, d] = await Promise.all([1, 2, 3, 4].map(() => server.provision()));
      const waiting = (sql) => sql`select pid from pg_stat_activity where wait_event = 'SyncRep'`;
      await postgres.sql(async (sql) => {
        await sql`insert into blocked_names values ('blocked', now())`;
        await sql`alter system set synchronous_standby_names = 'absent'`;
        await sql`select pg_reload_conf()`;
      });
      // The checkpointer is the one to turn waiting on.
      await postgres.sql((sql) => sql`checkpoint`);
      await sleep(200);

      const client = server.client({ retries: 0 });
      const reason = (promise) => failureOf(promise).then((error) => error.reason);
      const status = async (response) =>
        (await response).status === 503 ? "unavailable" : "other";
      const writes = [
        () => failureOf(server.provision()).then((error) => reasonOf(error).toLowerCase()),
        () => status(rest(server.url).put(a.name, "gua", "::1\nnote", a.identity)),
        () => status(rest(server.url).put(a.name, "key", concat(a.key, "more"), a.identity)),
        () => status(rest(server.url).delete(b.name, "key", b.key, b.identity)),
        () => reason(client.rotate(c.name, c.identity, Identity.generate())),
        () => reason(client.lock(d.name, d.identity)),
        () => reason(store.writes.renew(a.name, new Date(Date.now() + 9999 * DAY))),
        () => reason(store.registry.unblock("blocked")),
      ];
      for (const write of writes) {
        let isAnswered = false;
        const outcome = write().finally(() => {
          isAnswered = true;
        });
        // The log's own commits wait too, so every one is cancelled until this write's has been.
        const cancelled = await postgres.sql(async (sql) => {
          let count = 0;
          for (; !isAnswered; await sleep(20))
            count += (await sql`select pg_cancel_backend(pid) from (${waiting(sql)}) as waiting`)
              .length;
          return count;
        });
        expect(cancelled, `${write}`).toBeGreaterThan(0);
        expect(await outcome, `${write}`).toBe("unavailable");
      }
      expect(server.logs.join()).toContain("before the synchronous standby had it");
    },
  );
});

test("a slow backup comes out and goes in the same whatever the defaults", async () => {
  const [source, copy] = [await serve(), await createDatabase()];
  await source.provision("中文");
  const backup = async (url, pause) => {
    const pieces = [];
    await exportBackup(
      url,
      (text) => sleep(pause, pieces.push(text)),
      () => {},
    );
    return pieces;
  };
  const pieces = await backup(source.databaseUrl, 0);
  await setDefaults(copy, { ...ODD_DEFAULTS, transaction_timeout: "300ms" });
  await (await Store.open(copy)).close();
  async function* slowly() {
    for (const piece of pieces) yield await sleep(200, piece);
  }
  const rows = pieces.join("").trimEnd().split("\n").slice(1, -1);
  expect((await importBackup(copy, slowly(), () => {})).rows).toBe(rows.length);
  expect((await backup(copy, 200)).slice(1, -1)).toEqual(pieces.slice(1, -1));
});

test.each([
  ["off", "on"],
  ["local", "on"],
  ["remote_apply", "remote_apply"],
])("synchronous_commit = %s is %s for a write", async (given, used) => {
  const url = await createDatabase();
  await setDefaults(url, { synchronous_commit: given });
  const sql = connect(url, { max: 2 });
  onTestFinished(() => sql.end());
  expect((await sql`show synchronous_commit`)[0]).toEqual({ synchronous_commit: used });
});

test("a role without CREATE uses a migrated database, and is told who must migrate", async () => {
  const [owner, role] = [await createDatabase(), uniqueName().replaceAll("-", "_")];
  const url = `${owner}&user=${role}`;
  await withSql(owner, (sql) => sql.unsafe(`create role ${role} login`));
  await expect(Store.open(url)).rejects.toThrow("start densys once as a role that has CREATE");
  await (await Store.open(owner)).close();
  await withSql(owner, (sql) =>
    sql.unsafe(`grant select, insert, update, delete on all tables in schema public to ${role}`),
  );
  const server = await serve(url);
  const { name, identity } = await server.provision();
  await server.client().rotate(name, identity, Identity.generate());
});

test("a changed search_path never gives a second, empty phonebook", async () => {
  const { databaseUrl, provision, sql } = await serve();
  const { name } = await provision();
  await sql((sql) => sql`create schema densys`);
  expect((await (await serve(databaseUrl)).fetch(`/${name}/key`)).status).toBe(200);
  await setDefaults(databaseUrl, { search_path: "densys" });
  await expect(Store.open(databaseUrl)).rejects.toThrow("its tables are in the schema public");
  const apart = await serve(`${databaseUrl}&search_path=densys`);
  expect((await apart.fetch(`/${name}/key`)).status).toBe(404);
});
