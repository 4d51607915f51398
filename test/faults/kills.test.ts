import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { systemPostgres } from "../support/postgres.js";
import { freePort, spawnServer } from "../support/processes.js";
import { randomFrom, SEED } from "../support/random.js";
import { INVITE } from "../support/server.js";
import { describeWith } from "../support/tools.js";
import { startWorkload } from "./workload.js";

const KILLS = 60;

describeWith(["postgres"], "kill -9", () => {
  test(`${KILLS} times, of two servers and their Postgres, loses nothing`, async () => {
    const postgres = await systemPostgres();
    const victims = [postgres];
    for (const port of [await freePort(), await freePort()]) {
      const env = {
        DATABASE_URL: postgres.url,
        DENSYS_PORT: `${port}`,
        DENSYS_INVITE_TOKEN: INVITE,
        DENSYS_RATE_LIMIT: "off",
      };
      let running = await spawnServer(env);
      const start = async () => {
        running = await spawnServer(env);
      };
      victims.push({ url: running.url, kill: () => running.stop("SIGKILL"), start });
      onTestFinished(() => running.stop("SIGKILL"));
    }
    const workload = await startWorkload(victims.slice(1), postgres);
    const { below } = randomFrom(SEED);
    for (let kill = 0; kill < KILLS; kill++) {
      await workload.progresses();
      await sleep(below(300));
      await victims[kill % 3].kill();
      await victims[kill % 3].start();
    }
    await workload.progresses();
    const figures = await workload.finish(postgres);
    expect(figures.failures).toBeGreaterThan(KILLS);
    expect(figures.recoveries).toBeGreaterThan(0);
    console.log("kills", JSON.stringify({ kills: KILLS, ...figures }));
  });
});
