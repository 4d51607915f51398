import { defineConfig } from "vitest/config";

const project = (
  name: string,
  include: string[],
  exclude: string[],
  testTimeout: number,
  env = {},
) => ({
  test: {
    name,
    include,
    exclude,
    testTimeout,
    env,
    hookTimeout: 120_000,
    setupFiles: ["test/support/seed.ts"],
  },
});

export default defineConfig({
  test: {
    globalSetup: ["test/support/global-setup.ts"],
    maxWorkers: 2,
    // The default reporter leaves out the names of skipped tests, which say what to install.
    reporters: ["default", "./test/support/skip-reporter.ts"],
    projects: [
      project("tests", ["test/**/*.test.ts"], ["test/faults/**"], 180_000),
      // The same behaviour on databases whose operator has changed every default that matters.
      project(
        "tests-odd-defaults",
        ["test/server/{behaviour,bound,concurrency,expiry,watch}.test.ts"],
        [],
        180_000,
        { ODD_DEFAULTS: "1" },
      ),
      project("faults", ["test/faults/*.test.ts"], [], 900_000),
    ],
  },
});
