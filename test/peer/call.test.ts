import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { Identity } from "../../src/client/index.js";
import { connect, listen } from "../../src/peer/index.js";
import { INVITE, uniqueName, useServer } from "../support/server.js";

const server = useServer();

async function device(at = server) {
  const [name, owner, pins, warnings] = [uniqueName(), Identity.generate(), new Map(), []];
  const client = at.client({ pins });
  await client.provision(name, owner, { inviteToken: INVITE });
  const options = { server: at.url, pins, owner, onWarning: (line) => warnings.push(line) };
  return { name, owner, client, warnings, options };
}

async function pair(more = {}, at = server) {
  const [desk, laptop] = await Promise.all([device(at), device(at)]);
  const accepted = [];
  const onChannel = (channel) => accepted.push(channel.pipe(channel));
  const open = async (other) => {
    const options = { ...desk.options, allow: [laptop.name], onChannel, ...more, ...other };
    const listener = await listen(desk.name, options);
    onTestFinished(() => listener.close());
    return listener;
  };
  const call = (other) => connect(desk.name, { ...laptop.options, as: laptop.name, ...other });
  return { desk, laptop, accepted, open, call, listener: await open() };
}

async function exchange(channel, data) {
  const chunks = [];
  channel.on("data", (chunk) => chunks.push(chunk)).end(data);
  await once(channel, "close");
  return Buffer.concat(chunks);
}

test("two devices without an address talk through the relay", async () => {
  const { desk, laptop, accepted, call } = await pair();
  const [channel, data] = [await call({ direct: false }), randomBytes(6_000_000)];
  expect((await exchange(channel, data)).equals(data)).toBe(true);
  expect(channel).toMatchObject({ peer: desk.name, path: "relayed", service: "", hostKeys: [] });
  expect(accepted).toMatchObject([{ peer: laptop.name, path: "relayed", service: "" }]);
  expect([...desk.warnings, ...laptop.warnings]).toEqual([]);
});
