import { setTimeout as sleep } from "node:timers/promises";
import { expect, test, vi } from "vitest";
import { systemPostgres } from "../support/postgres.js";
import { randomFrom, SEED } from "../support/random.js";
import { describeWith } from "../support/tools.js";
import { witnessedServers } from "./witnessed.js";
import { startWorkload } from "./workload.js";

const KILLS = Number(process.env.KILLS ?? 60);
const REPORT_EVERY = 10;

describeWith(["postgres"], "kill -9", () => {
  test(
    `${KILLS} times, of two servers, their Postgres and their witness, loses nothing and forks no log`,
    async () => {
      const postgres = await systemPostgres();
      const { servers, witness } = await witnessedServers(postgres.url);
      const workload = await startWorkload({ servers, witness }, postgres);
      // The witness has half as many turns, since the log takes longest to get over its death.
      const victims = [postgres, ...servers, witness, postgres, ...servers];
      const { below } = randomFrom(SEED);
      const heals = () => Promise.all([workload.progresses(), workload.log.grows()]);
      const counts = { kills: 0, duringWrites: 0, duringEpochs: 0 };
      await heals();
      const startedAt = performance.now();
      const secondsEach = () => Math.round((performance.now() - startedAt) / counts.kills) / 1000;

      while (counts.kills < KILLS) {
        const victim = victims[counts.kills % victims.length];
        // Each victim dies by turns while an epoch is on its way to the witness, and at a random write.
        if (Math.floor(counts.kills / victims.length) % 2) {
          await witness.isAsked();
          counts.duringEpochs++;
        } else {
          await sleep(below(300));
          await vi.waitUntil(() => workload.isWriting(victim), { interval: 1, timeout: 60_000 });
        }
        if (workload.isWriting(victim)) counts.duringWrites++;
        await victim.kill();

        if (servers.includes(victim)) {
          // The other server takes over meanwhile.
          const starting = victim.start();
          await Promise.all([starting, heals().then(() => workload.yieldsTo(starting))]);
        } else {
          if (victim === witness) await workload.carriesOn();
          await workload.yieldsTo(victim.start());
          await heals();
        }
        if (++counts.kills % REPORT_EVERY === 0)
          console.log(
            JSON.stringify({ ...counts, secondsEach: secondsEach(), ...workload.tally() }),
          );
      }

      const pace = { secondsEach: secondsEach() };
      const figures = await workload.finish(postgres);
      expect(figures.failures).toBeGreaterThan(KILLS);
      expect(figures.recoveries).toBeGreaterThan(0);
      console.log("kills", JSON.stringify({ ...counts, ...pace, ...figures }));
    },
    120_000 + KILLS * 20_000,
  );
});
