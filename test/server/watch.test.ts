import { connect as connectHttp2 } from "node:http2";
import { connect } from "node:net";
import { createClient } from "@connectrpc/connect";
import { describe, expect, onTestFinished, test } from "vitest";
import {
  WatchResponse_Event as Event,
  Identity,
  PhonebookService,
} from "../../src/client/index.js";
import { concat } from "../support/files.js";
import { reasonOf, rest, TRANSPORTS } from "../support/interfaces.js";
import { eventually } from "../support/processes.js";
import { DAY, failureOf, launch, uniqueName, useServer } from "../support/server.js";

const writer = useServer();
const server = useServer(() => ({ databaseUrl: writer.databaseUrl }));

/** Opens a stream for this test. `next` gives its events as short text. */
function watch(rpc, names) {
  const controller = new AbortController();
  onTestFinished(() => controller.abort());
  const events = rpc.watch({ names }, { signal: controller.signal })[Symbol.asyncIterator]();
  const next = async () => {
    const { event, name, record } = (await events.next()).value;
    return `${name} ${record?.revision ?? Event[event]}`;
  };
  return { next, close: () => controller.abort() };
}

describe.each(Object.keys(TRANSPORTS))("over %s", (via) => {
  test("a watcher gets the state, then what another server changes, and leaves nothing behind", async () => {
    const { name, identity, key } = await writer.provision();
    const [spelled, future] = [name.toUpperCase(), uniqueName()];
    const { next, close } = watch(createClient(PhonebookService, TRANSPORTS[via](server.url)), [
      spelled,
      future,
    ]);
    expect([await next(), await next()]).toEqual([`${spelled} 1`, `${future} ABSENT`]);
    await rest(writer.url).put(name, "gua", "::1", identity);
    expect(await next()).toBe(`${spelled} 2`);
    await writer.provision(future);
    expect(await next()).toBe(`${future} 1`);
    await rest(writer.url).delete(name, "key", key, identity);
    expect(await next()).toBe(`${spelled} DELETED`);
    expect(server.phonebook.watchedNames).toBe(2);
    close();
    await eventually(() => expect(server.phonebook.watchedNames).toBe(0));
  });
});

test("a change that was never announced, and an expiry, are noticed too", async () => {
  const { name } = await writer.provision();
  const { next } = watch(server.rpc, [name]);
  await next();
  await writer.sql((sql) => sql`update names set revision = 7 where name = ${name}`);
  expect(await next()).toBe(`${name} 7`);
  server.clock.offset = 733 * DAY;
  onTestFinished(() => {
    server.clock.offset = 0;
  });
  expect(await next()).toBe(`${name} EXPIRED`);
});

test("a write is announced to the other servers", async () => {
  const { name, identity } = await writer.provision();
  await writer.sql(async (sql) => {
    const heard = [];
    await sql.listen("densys_changes", (payload) => heard.push(...payload.split("\n")));
    await rest(writer.url).put(name, "gua", "::1", identity);
    await eventually(() => expect(heard).toContain(name));
  });
});

test("a reader that stalls gets the latest state, and not every one", async () => {
  const { name, identity, key } = await writer.provision();
  const session = connectHttp2(server.url, { settings: { initialWindowSize: 1024 } });
  onTestFinished(() => session.destroy());
  const stream = session.request({
    ":method": "POST",
    ":path": "/densys.v1.PhonebookService/Watch",
    "content-type": "application/connect+json",
  });
  const message = JSON.stringify({ names: [name] });
  stream.end(concat([0, 0, 0, 0, message.length], message));
  for (let write = 0; write < 60; write++) {
    await rest(writer.url).put(name, "key", concat(key, Buffer.alloc(4000, write)), identity);
    // Longer than announcements are gathered, so that only the stall can merge them.
    await new Promise((resolve) => setTimeout(resolve, 30));
  }
  let received = "";
  stream.on("data", (chunk) => {
    received += chunk;
  });
  await eventually(() => expect(received).toContain('"revision":"61"'));
  expect(received.match(/EVENT_RECORD/g).length).toBeLessThan(20);
});

test("pipelined watches are freed with their connection", async () => {
  const body = concat([0, 0, 0, 0, 15], '{"names":["a"]}');
  const head = `POST /densys.v1.PhonebookService/Watch HTTP/1.1\r\nHost: x\r\nContent-Type: application/connect+json\r\nContent-Length: ${body.length}\r\n\r\n`;
  await eventually(() => expect(server.phonebook.watchedNames).toBe(0));
  const socket = connect(server.port, "::1").resume();
  socket.write(concat(...Array(12).fill(concat(head, body))));
  await eventually(() => expect(server.phonebook.watchedNames).toBe(12));
  socket.destroy();
  await eventually(() => expect(server.phonebook.watchedNames).toBe(0));
});

test("a watch takes 1 to 100 valid names", async () => {
  const names = Array.from({ length: 101 }, uniqueName);
  expect(await watch(server.rpc, names.slice(1)).next()).toContain("ABSENT");
  const refusals = await Promise.all(
    [names, [], ["ok", ".."]].map((list) => watch(server.rpc, list).next().catch(reasonOf)),
  );
  expect(refusals).toEqual(["MALFORMED_REQUEST", "MALFORMED_REQUEST", "INVALID_NAME"]);
});

test("an address can hold 64 streams", async () => {
  const limited = await launch({ rateLimit: "on" });
  onTestFinished(() => limited.stop());
  const streams = Array.from({ length: 64 }, () => watch(limited.rpc, ["a"]));
  await Promise.all(streams.map(({ next }) => next()));
  expect(reasonOf(await failureOf(watch(limited.rpc, ["a"]).next()))).toBe("RATE_LIMITED");
  streams[0].close();
  await eventually(() => expect(limited.phonebook.watchedNames).toBe(63));
  expect(await watch(limited.rpc, ["a"]).next()).toBe("a ABSENT");
});

test("the library reconnects to a restarted server, and gets what it missed, once", async () => {
  let restarting = await launch({ databaseUrl: writer.databaseUrl });
  onTestFinished(() => restarting.stop());
  const [quiet, busy] = [await writer.provision(), await writer.provision()];
  const disconnects = [];
  const updates = restarting
    .client()
    .watch([quiet.name, busy.name], { onDisconnect: ({ reason }) => disconnects.push(reason) });
  onTestFinished(() => updates.return());
  await updates.next();
  await updates.next();
  const pending = updates.next();
  await restarting.stop();
  await writer.client().put(busy.name, "gua", "::1", busy.identity);
  restarting = await launch({ databaseUrl: writer.databaseUrl, port: restarting.port });
  expect((await pending).value).toMatchObject({
    event: "record",
    name: busy.name,
    record: { address: "::1" },
  });
  expect(disconnects[0]).toBe("unavailable");

  await rest(writer.url).put(quiet.name, "key", Identity.generate().keyFile, quiet.identity);
  expect((await updates.next()).value).toMatchObject({
    event: "untrusted",
    error: { problem: "bare_rotation" },
  });
});
