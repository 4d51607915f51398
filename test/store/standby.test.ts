import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { systemPostgres } from "../support/postgres.js";
import { eventually } from "../support/processes.js";
import { failureOf, launch } from "../support/server.js";
import { describeWith } from "../support/tools.js";

describeWith(["postgres"], "while the synchronous standby is away", () => {
  test("a repeated provision or deletion is no success until the wait is over", async () => {
    const postgres = await systemPostgres();
    const server = await launch({ databaseUrl: postgres.url });
    onTestFinished(() => server.stop());
    const client = server.client({ retries: 1 });
    const [doomed, identity] = [await server.provision(), Identity.generate()];
    const waitFor = (standbys) =>
      postgres.sql(async (sql) => {
        await sql.unsafe(`alter system set synchronous_standby_names = '${standbys}'`);
        await sql`select pg_reload_conf()`;
        // The checkpointer is the one to turn waiting on.
        await sql`checkpoint`;
        await sleep(200);
      });
    await waitFor("absent");

    // A bare public key, since publishing an encryption key would be a write that waits.
    const provision = () => client.provision("fresh", identity.publicKey);
    const remove = () => client.delete(doomed.name, "key", doomed.identity);
    for (const write of [provision, remove]) {
      let reason;
      const outcome = failureOf(write()).then((error) => error.reason, String);
      void outcome.then((value) => (reason = value));
      await postgres.sql((sql) =>
        eventually(async () => {
          await sql`select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'`;
          expect(reason).toBeDefined();
        }),
      );
      expect(reason, write.name).toBe("unavailable");
    }

    await waitFor("");
    expect((await provision()).revision).toBe(1);
    expect((await failureOf(remove())).reason).toBe("name_not_found");
  });
});
