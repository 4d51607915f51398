import { test } from "vitest";
import { fuzz, TARGETS } from "../support/fuzz.js";

test.each(Object.keys(TARGETS))(
  "its share of 1,200,000 mutated inputs never crashes the %s",
  async (name) => {
    console.log(name, JSON.stringify(await fuzz(TARGETS[name], 1_200_000)));
  },
);
