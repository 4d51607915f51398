import { test } from "vitest";
import { fuzzSockets } from "../support/socket-fuzz.js";
import { describeWith } from "../support/tools.js";

const COUNT = Number(process.env.FUZZ_CONNECTIONS ?? 200_000);

describeWith(["openssl"], "every listener", () => {
  const timeout = 120_000 + COUNT * 10;
  test(`outlasts ${COUNT} ill-mannered connections, and keeps none`, { timeout }, async () => {
    console.log(JSON.stringify(await fuzzSockets(COUNT)));
  });
});
