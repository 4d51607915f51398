import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { hex } from "../support/files.js";
import { bareSign, reasonOf, rest } from "../support/interfaces.js";
import { systemPostgres, UNPRIVILEGED, unprivilegedDir } from "../support/postgres.js";
import { eventually, freePort, spawnServer, start } from "../support/processes.js";
import { access, createDatabase, INVITE, launch, uniqueName, withSql } from "../support/server.js";
import { describeWith } from "../support/tools.js";

test("logs and metrics count requests, and hold nothing of what was in them", async () => {
  for (const logLevel of ["info", "debug"]) {
    const server = await launch({ logLevel, metricsPort: 0 });
    onTestFinished(() => server.stop());
    const { name, identity } = await server.provision();
    await rest(server.url).get(name, "key");
    await rest(server.url).get(name, "gua");
    expect(server.logs.map((line) => JSON.parse(line).outcome)).toEqual(
      logLevel === "info" ? [] : ["ok", "ok", "file_not_found"],
    );

    // A database error is where the parameters would leak.
    await server.sql((sql) => sql`alter table names add constraint trap check (gua is null)`);
    expect((await rest(server.url).put(name, "gua", "::1\nprivate", identity)).status).toBe(503);
    const metrics = await (await fetch(`http://127.0.0.1:${server.metricsPort}/metrics`)).text();
    expect(metrics).toContain(
      'densys_requests_total{interface="rest",operation="get",outcome="file_not_found"} 1',
    );
    expect(server.logs.join()).toContain("trap");
    for (const secret of [
      name,
      INVITE,
      "private",
      hex(Buffer.from("private")),
      hex(bareSign(identity, "::1\nprivate")),
    ]) {
      expect(server.logs.join() + metrics).not.toContain(secret);
    }
  }
});

test("SIGTERM ends streams, lets a request finish, and exits", async () => {
  const DATABASE_URL = await createDatabase();
  const server = await spawnServer({ DATABASE_URL, DENSYS_INVITE_TOKEN: INVITE });
  onTestFinished(() => server.stop("SIGKILL"));
  const { provision, rpc } = access(server.url);
  const { name, identity, key } = await provision();
  const stream = rpc.watch({ names: [name] })[Symbol.asyncIterator]();
  await stream.next();
  let write;
  await withSql(DATABASE_URL, (sql) =>
    sql.begin(async (transaction) => {
      await transaction`select from names for update`;
      write = rest(server.url).delete(name, "key", key, identity);
      await eventually(async () =>
        expect(
          await transaction`select from pg_locks where not granted and pg_backend_pid() = any(pg_blocking_pids(pid))`,
        ).toHaveLength(1),
      );
      server.child.kill("SIGTERM");
      expect(await stream.next().catch(reasonOf)).toBe("UNAVAILABLE");
    }),
  );
  expect([(await write).status, (await server.ended).code]).toEqual([202, 0]);
  for (const line of server.stderr.trim().split("\n"))
    expect(JSON.parse(line)).toMatchObject({ level: "info" });
});

describeWith(["postgres", "pgbouncer"], "the system's Postgres behind PgBouncer", () => {
  test.each([
    ["session", ""],
    ["transaction", "?prepare=false"],
  ])("works in %s mode", async (mode, query) => {
    const [postgres, port, folder] = [await systemPostgres(), await freePort(), unprivilegedDir()];
    writeFileSync(join(folder, "users"), '"densys" ""\n');
    writeFileSync(
      join(folder, "config"),
      `[databases]\npostgres = host=127.0.0.1 port=${postgres.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}\n` +
        `unix_socket_dir =\nauth_type = trust\nauth_file = ${folder}/users\npool_mode = ${mode}\ndefault_pool_size = 40\n`,
    );
    const bouncer = start(["pgbouncer", join(folder, "config")], UNPRIVILEGED);
    onTestFinished(() => bouncer.stop());
    await eventually(() => expect(bouncer.stderr).toContain("process up"));
    const databaseUrl = `postgres://densys@127.0.0.1:${port}/postgres${query}`;
    const [one, two] = await Promise.all([launch({ databaseUrl }), launch({ databaseUrl })]);
    onTestFinished(() => Promise.all([one.stop(), two.stop()]));

    const exchange = async () => {
      const [name, identity, heir] = [uniqueName(), Identity.generate(), Identity.generate()];
      await one.client({ retries: 0 }).provision(name, identity);
      const updates = two.client({ retries: 0 }).watch([name]);
      await updates.next();
      await one.client({ retries: 0 }).rotate(name, identity, heir);
      expect(hex((await updates.next()).value.record.owner.key)).toBe(hex(heir.publicKey.key));
      await updates.return();
    };
    await Promise.all(Array.from({ length: 10 }, exchange));
    expect(await one.phonebook.sweep()).toBe(0);
  });
});
