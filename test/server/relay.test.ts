import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { dial, register } from "../../src/peer/relay/link.js";
import { launch, useServer } from "../support/server.js";

const server = useServer();
test("a stream goes through one server or two", async () => {
  const b = await launch({ databaseUrl: server.databaseUrl });
  const [desk, laptop] = [await server.provision(), await server.provision()];
  const r = await register({
    server: server.url,
    ...desk,
    services: [""],
    onCall: async (c) => {
      const s = await c.accept();
      s.pipe(s);
    },
  });
  for (const url of [server.url, b.url]) {
    const s = await dial({ server: url, ...laptop, listener: desk.name, service: "" });
    expect(s.local).toEqual(s.seenAs);
    s.end("hello".repeat(1e6));
    expect((await text(s)).length).toBe(5e6);
  }
  await b.stop();
  r.close();
  expect(await r.closed).toBe(undefined);
});
