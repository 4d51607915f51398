import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { concat } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { systemPostgres } from "../support/postgres.js";
import { eventually, spawnServer } from "../support/processes.js";
import { access, INVITE } from "../support/server.js";
import { describeWith } from "../support/tools.js";
import { startWorkload } from "./workload.js";

async function cluster() {
  const primary = await systemPostgres();
  const standby = await systemPostgres(primary);
  await primary.sql((sql) =>
    sql`alter system set synchronous_standby_names = '*'`.then(() => sql`select pg_reload_conf()`),
  );
  await eventually(async () =>
    expect(
      await primary.sql((sql) => sql`select from pg_stat_replication where sync_state = 'sync'`),
    ).toHaveLength(1),
  );
  // The standby comes first, to show that the servers pass it over.
  const DATABASE_URL = `postgres://densys@127.0.0.1:${standby.port},127.0.0.1:${primary.port}/postgres`;
  const servers = await Promise.all(
    [1, 2].map(() =>
      spawnServer({ DATABASE_URL, DENSYS_INVITE_TOKEN: INVITE, DENSYS_RATE_LIMIT: "off" }),
    ),
  );
  onTestFinished(() => Promise.all(servers.map((server) => server.stop("SIGKILL"))));
  return { primary, standby, servers };
}

describeWith(["postgres"], "with a synchronous standby", () => {
  test("a failover loses nothing, and the servers and their watches recover by themselves", async () => {
    const { primary, standby, servers } = await cluster();
    const workload = await startWorkload(servers, primary);
    const [writer, watcher] = servers.map(({ url }) => access(url));
    const { name, identity } = await writer.provision();
    const stream = watcher.rpc.watch({ names: [name] })[Symbol.asyncIterator]();
    await stream.next();
    await sleep(3000);
    await workload.progresses();

    await primary.kill();
    for (let round = 0; round < 3; round++) {
      const answers = await Promise.all(
        [writer, watcher].flatMap((server) =>
          [`/${name}/key`, "/readyz"].map((path) => server.fetch(path)),
        ),
      );
      expect(answers.map(({ status }) => status)).toEqual([503, 503, 503, 503]);
      await sleep(500);
    }
    await standby.sql((sql) => sql`select pg_promote()`);
    const promotedAt = performance.now();
    for (const server of [writer, watcher])
      await eventually(async () => expect((await server.fetch(`/${name}/key`)).status).toBe(200));
    const recoveryMs = Math.round(performance.now() - promotedAt);

    await writer.client().lock(name, identity);
    let event;
    do event = (await stream.next()).value;
    while (!event.name);
    expect(event.record.revision).toBe(2n);
    await workload.progresses();
    console.log("failover", JSON.stringify({ recoveryMs, ...(await workload.finish(standby)) }));
  });

  test("a write that the standby has not seen is never acknowledged, however often it is sent", async () => {
    const { standby, servers } = await cluster();
    const { name, identity, key } = await access(servers[0].url).provision();
    const put = async () =>
      (await rest(servers[0].url).put(name, "key", concat(key, "new"), identity)).status;
    await standby.stop();
    for (let attempt = 0; attempt < 3; attempt++) {
      expect(await put()).toBe(503);
      await sleep(1500);
    }
    await standby.start();
    await eventually(async () => expect(await put()).toBe(202));
  });
});
