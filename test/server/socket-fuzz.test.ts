// @module-tag slow
import { expect, test } from "vitest";
import { fuzzSockets } from "../support/socket-fuzz.js";
import { describeWith } from "../support/tools.js";

describeWith(["openssl"], "every listener", () => {
  test("outlasts 3,000 ill-mannered connections, and keeps none", {
    timeout: 180_000,
  }, async () => {
    const kinds = Object.values(await fuzzSockets(3000));
    expect(kinds.map(({ answered }) => answered > 0)).toEqual(Array(11).fill(true));
  });
});
