import fc from "fast-check";
import { afterAll, vi } from "vitest";
import "./cheap-scrypt.mjs";
import { SEED } from "./random.js";

// Runs before each test file.

fc.configureGlobal({ seed: SEED, numRuns: 300 });

// The next file runs in the same process, with the same modules.
afterAll(() => {
  vi.restoreAllMocks();
  vi.unstubAllEnvs();
  vi.useRealTimers();
});
