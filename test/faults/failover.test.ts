import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { concat } from "../support/files.js";
import { rest } from "../support/interfaces.js";
import { systemPostgres } from "../support/postgres.js";
import { eventually } from "../support/processes.js";
import { insertNames } from "../support/served-log.js";
import { access } from "../support/server.js";
import { describeWith } from "../support/tools.js";
import { witnessedServers } from "./witnessed.js";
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
  return { primary, standby, ...(await witnessedServers(DATABASE_URL)) };
}

describeWith(["postgres"], "with a synchronous standby", () => {
  test("a failover loses nothing, and the servers and their watches recover by themselves", async () => {
    const { primary, standby, servers, witness } = await cluster();
    const workload = await startWorkload({ servers, witness }, primary);
    const [writer, watcher] = servers.map(({ url }) => access(url));
    const { name, identity } = await writer.provision();
    const stream = watcher.rpc.watch({ names: [name] })[Symbol.asyncIterator]();
    await stream.next();
    await sleep(3000);
    await Promise.all([workload.progresses(), workload.log.grows()]);

    await Promise.all([primary.kill(), witness.kill()]);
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
    await workload.carriesOn();
    await witness.start();
    await workload.log.grows();
    console.log("failover", JSON.stringify({ recoveryMs, ...(await workload.finish(standby)) }));
  });

  test("an epoch that a failover loses was shown to nobody", async () => {
    const { primary, standby, servers, witness } = await cluster();
    const workload = await startWorkload({ servers, witness }, primary);
    await workload.carriesOn();
    await workload.log.grows();

    await standby.stop();
    // A change that gives the servers a reason for an epoch, whatever the clients do.
    await primary.sql(async (sql) => {
      await sql`set synchronous_commit = local`;
      await insertNames(sql, "lost", 1, { queued: true });
    });
    const latest = (sql) => sql`select checkpoint from log_epochs order by size desc limit 1`;
    let unseen;
    await eventually(async () => {
      await sleep(1000);
      [{ checkpoint: unseen }] = await primary.sql(latest);
      expect(workload.log.hasSeen(unseen)).toBe(false);
    }, 60_000);
    // Time for the servers to let it out.
    await sleep(6000);
    await primary.kill();
    await standby.start();
    const wasLost = (await standby.sql(latest))[0].checkpoint !== unseen;
    await standby.sql((sql) => sql`select pg_promote()`);

    await workload.progresses();
    await workload.log.grows();
    console.log("lost epoch", JSON.stringify({ wasLost, ...(await workload.finish(standby)) }));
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
