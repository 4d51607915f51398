import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { systemPostgres } from "../support/postgres.js";
import { randomFrom, SEED } from "../support/random.js";
import { describeWith } from "../support/tools.js";
import { witnessedServers } from "./witnessed.js";
import { startWorkload } from "./workload.js";

const KILLS = Number(process.env.KILLS ?? 60);

describeWith(["postgres"], "kill -9", () => {
  test(
    `${KILLS} times, of two servers, their Postgres and their witness, loses nothing and forks no log`,
    async () => {
      const postgres = await systemPostgres();
      const { servers, witness } = await witnessedServers(postgres.url);
      const workload = await startWorkload({ servers, witness }, postgres);
      const victims = [postgres, ...servers, witness];
      const { below } = randomFrom(SEED);
      for (let kill = 0; kill < KILLS; kill++) {
        const victim = victims[kill % victims.length];
        await Promise.all([workload.progresses(), workload.log.grows()]);
        await sleep(below(300));
        await victim.kill();
        if (victim === witness) await workload.carriesOn();
        await victim.start();
      }
      await workload.progresses();
      const figures = await workload.finish(postgres);
      expect(figures.failures).toBeGreaterThan(KILLS);
      expect(figures.recoveries).toBeGreaterThan(0);
      console.log("kills", JSON.stringify({ kills: KILLS, ...figures }));
    },
    120_000 + KILLS * 20_000,
  );
});
