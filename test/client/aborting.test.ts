import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, onTestFinished, test } from "vitest";
import { boundedFetch } from "../../src/client/net/bounded-fetch.js";

test("an answer that never ends can be aborted, also after garbage collection", async () => {
  const server = createServer((_, response) => response.write("a")).listen(0, "::1");
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, "listening");
  const hungUp = once(server, "request").then(([, response]) => once(response, "close"));
  const controller = new AbortController();
  const request = { redirect: "error", signal: controller.signal };
  const reading = (await boundedFetch(`http://[::1]:${server.address().port}`, request)).text();
  setFlagsFromString("--expose-gc");
  for (let round = 0; round < 2; round++) {
    await setTimeout(20);
    runInNewContext("gc")();
  }
  controller.abort();
  await expect(reading).rejects.toThrow("aborted");
  await hungUp;
});
