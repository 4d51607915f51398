import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { repoPath } from "../support/files.js";
import { succeed } from "../support/processes.js";

test("a pool can be stopped at any moment while a thread is loading", {
  tags: "slow",
}, async () => {
  const module = pathToFileURL(repoPath("dist/src/phonebook/crypto/thread-pool.js"));
  const code = `
    import { createPool } from "${module}";
    const start = () => {
      const pool = createPool("log/labels/worker.js");
      return [pool, pool.run({ vrfSeed: new Uint8Array(32), names: [] }).catch(() => "stopped")];
    };
    const [began, [first, result]] = [performance.now(), start()];
    console.log(JSON.stringify(await result));
    const loadMs = performance.now() - began;
    await first.destroy();
    for (let step = 1; step <= 60; step++) {
      const [pool] = start();
      await new Promise((go) => setTimeout(go, (loadMs * step) / 60));
      await pool.destroy();
    }`;
  const { stdout } = await succeed([process.execPath, "--input-type=module", "-e", code]);
  expect(stdout).toBe("[]\n");
});
