import { expect, onTestFinished, test } from "vitest";
import { hex } from "../support/files.js";
import { bareSign, reasonOf, rest } from "../support/interfaces.js";
import { eventually, spawnServer } from "../support/processes.js";
import { access, createDatabase, INVITE, launch, withSql } from "../support/server.js";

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
