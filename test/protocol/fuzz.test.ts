// @module-tag slow
import { test } from "vitest";
import { fuzz, TARGETS } from "../support/fuzz.js";

// A taste of what `npm run faults` does a million times.
test.each(Object.keys(TARGETS))("mutated input never crashes the %s", (name) =>
  fuzz(TARGETS[name], 20_000),
);
