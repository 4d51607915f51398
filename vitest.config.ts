import { readdirSync, readFileSync } from "node:fs";
import { defineConfig } from "vitest/config";

/** Set by `npm run test:full`, which adds the tests that are tagged "slow", axe and odd defaults. */
const full = process.env.FULL === "1";

/** Files share a process and its loaded modules, except those that replace a module. */
const mocking = readdirSync("test", { recursive: true, encoding: "utf8" })
  .map((path) => `test/${path}`)
  .filter((path) => path.endsWith(".test.ts") && readFileSync(path, "utf8").includes("vi.mock("));

const project = (name: string, include: string[], more = {}) => ({
  test: {
    name,
    include,
    isolate: false,
    testTimeout: 180_000,
    hookTimeout: 120_000,
    setupFiles: ["test/support/setup.ts"],
    tags: [{ name: "slow", description: "Slow by nature", ...(!full && { skip: true }) }],
    provide: { full },
    ...more,
  },
});

export default defineConfig({
  test: {
    globalSetup: ["test/support/global-setup.ts"],
    // More than two cores can run, since much of a test is waiting for an epoch or a timeout.
    maxWorkers: 4,
    // The default reporter leaves out the names of skipped tests, which say what to install.
    reporters: ["default", ["./test/support/skip-reporter.ts", { full }]],
    projects: [
      project("tests", ["test/**/*.test.ts"], { exclude: ["test/faults/**", ...mocking] }),
      project("tests-isolated", mocking, { isolate: true }),
      // The same behaviour on databases whose operator has changed every default that matters.
      project(
        "tests-odd-defaults",
        full ? ["test/server/{behaviour,bound,concurrency,expiry,watch}.test.ts"] : [],
        { env: { ODD_DEFAULTS: "1" } },
      ),
      project("faults", ["test/faults/*.test.ts"], { testTimeout: 900_000 }),
    ],
  },
});
