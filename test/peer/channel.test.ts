import { randomBytes } from "node:crypto";
import { once } from "node:events";
import net from "node:net";
import { PassThrough } from "node:stream";
import tls from "node:tls";
import { expect, onTestFinished, test } from "vitest";
import { Identity, RecoveryPhrase, sign } from "../../src/client/index.js";
import {
  Admission,
  MAX_CHANNELS,
  MAX_CHANNELS_PER_NAME,
} from "../../src/peer/channel/admission.js";
import { throwawayCertificate } from "../../src/peer/channel/certificate.js";
import { Channel } from "../../src/peer/channel/channel.js";
import { forward } from "../../src/peer/channel/forward.js";
import { TLS_OPTIONS } from "../../src/peer/channel/handshake.js";
import { Peers } from "../../src/peer/channel/peers.js";
import { MAX_UNPROVEN_CALLERS } from "../../src/peer/channel/pending-handshakes.js";
import { connect, listen } from "../../src/peer/index.js";
import { isOwnerKey } from "../../src/protocol/base/eddsa.js";
import { parseGua } from "../../src/protocol/records/gua.js";
import { callerProof, listenerProof } from "../../src/protocol/signing/channel-proof.js";
import { eventually, freePort } from "../support/processes.js";
import { failureOf, INVITE, uniqueName, useServer } from "../support/server.js";

const server = useServer();

async function device(scheme) {
  const [name, owner, pins, warnings] = [uniqueName(), Identity.generate(scheme), new Map(), []];
  const client = server.client({ pins });
  await client.provision(name, owner, { inviteToken: INVITE });
  await client.put(name, "gua", "::1", owner);
  const options = { server: server.url, pins, owner, onWarning: (line) => warnings.push(line) };
  return { name, owner, client, warnings, options };
}

async function pair(onChannel = (channel) => channel.pipe(channel), schemes = []) {
  const [desk, laptop] = await Promise.all([device(schemes[0]), device(schemes[1])]);
  const open = async (more) => {
    const allow = [laptop.name.toUpperCase()];
    const options = { ...desk.options, port: 0, host: "::1", allow, onChannel, ...more };
    const listener = await listen(desk.name, options);
    onTestFinished(() => listener.close());
    return listener.port;
  };
  const port = await open();
  const call = (more) => connect(desk.name, { ...laptop.options, as: laptop.name, port, ...more });
  return { desk, laptop, port, open, call };
}

async function exchange(channel, data) {
  const chunks = [];
  channel.on("data", (chunk) => chunks.push(chunk)).end(data);
  await once(channel, "close");
  return Buffer.concat(chunks);
}
const echoes = async (calling) => expect(`${await exchange(await calling, "hi")}`).toBe("hi");
const reasonOf = async (calling) => (await failureOf(calling)).reason;

async function serving(listener) {
  await once(listener.listen(0, "::1"), "listening");
  onTestFinished(() => void listener.close());
  return listener.address().port;
}

test.each([
  ["ed25519", "eddsa-blake2b"],
  ["eddsa-blake2b", "ed25519"],
])("a listener with %s talks to a caller with %s", async (...schemes) => {
  let caller;
  const { desk, laptop, call } = await pair((channel) => {
    caller = channel.pipe(channel).peer;
  }, schemes);
  const [channel, data] = [await call(), randomBytes(3_000_000)];
  expect((await exchange(channel, data)).equals(data)).toBe(true);
  expect([channel.peer, caller]).toEqual([desk.name, laptop.name]);
  expect([...desk.warnings, ...laptop.warnings]).toEqual([]);
});

test("a peer that does not read holds the sender back, and a cut is no end", async () => {
  let far;
  const channel = await (await pair((accepted) => (far = accepted))).call();
  const drains = () =>
    once(channel, "drain", { signal: AbortSignal.timeout(300) }).catch(() => false);
  let megabytes = 0;
  do channel.write(Buffer.alloc(2 ** 20));
  while (++megabytes < 100 && (await drains()));
  expect(megabytes).toBeLessThan(100);
  expect(far.readableLength).toBeLessThan(2 ** 20);
  channel.destroy();
  expect(await reasonOf(once(far.resume(), "end"))).toBe("unreachable");
});

test("a sender hears that its data did not arrive, though the peer had ended", async () => {
  const { call } = await pair((far) => far.end(() => far.destroy()));
  expect(await reasonOf(exchange(await call(), "lost"))).toBe("unreachable");
});

test("someone in the middle cannot pass the listener's proof on, and hears nothing", async () => {
  const { port, call } = await pair();
  const heard = [];
  const middle = tls.createServer({ ...TLS_OPTIONS, ...throwawayCertificate() }, (near) => {
    const far = tls.connect({ ...TLS_OPTIONS, host: "::1", port, rejectUnauthorized: false });
    near.on("error", () => {}).on("close", () => far.destroy());
    far.pipe(near).on("data", (chunk) => heard.push(chunk));
  });
  const failure = await failureOf(call({ port: await serving(middle) }));
  expect(failure.reason).toBe("not_verified");
  expect(failure.message).toContain("another name or key");
  expect(heard).toEqual([]);
});

test("another service at the port is not verified, and a closed port is unreachable", async () => {
  const { call } = await pair();
  const other = net.createServer((socket) => socket.on("error", () => {}).end("SSH-2.0-x\r\n"));
  expect(await reasonOf(call({ port: await serving(other) }))).toBe("not_verified");
  expect(await reasonOf(call({ port: await freePort() }))).toBe("unreachable");
});

test("strangers are refused and not pinned, as are keys rotated or recovered away", async () => {
  const { desk, laptop, call } = await pair();
  const stranger = await device();
  expect(await reasonOf(call({ as: stranger.name, owner: stranger.owner }))).toBe("not_admitted");
  expect(desk.options.pins.has(stranger.name)).toBe(false);

  const [phrase, second, third] = [
    RecoveryPhrase.generate(),
    ...[1, 2].map(() => Identity.generate()),
  ];
  await laptop.client.setRecoveryKey(laptop.name, laptop.owner, phrase);
  await laptop.client.rotate(laptop.name, laptop.owner, second);
  expect(await reasonOf(call())).toBe("not_admitted");
  await echoes(call({ owner: second }));
  await laptop.client.recover(laptop.name, phrase, third);
  expect(await reasonOf(call({ owner: second }))).toBe("not_admitted");
  await echoes(call({ owner: third }));
});

test("a listener whose key was rotated elsewhere is not believed, and says so", async () => {
  const { desk, call } = await pair();
  await server.client().rotate(desk.name, desk.owner, Identity.generate());
  expect(await reasonOf(call())).toBe("not_verified");
  await eventually(() => expect(desk.warnings.join()).toContain("cannot prove to be"));
});

test("pinned peers connect while the phonebook is down, but not once it denies them", async () => {
  const { desk, laptop, open, call } = await pair();
  const down = { server: `http://[::1]:${await freePort()}`, retries: 0 };
  const port = await open(down);
  expect(await reasonOf(call({ ...down, port }))).toBe("unreachable");
  await laptop.client.resolve(desk.name);
  await echoes(call({ ...down, port }));
  expect(laptop.warnings.join()).toContain("last known address, ::1");
  expect(desk.warnings.join()).toContain("using the pinned key");
  await desk.client.delete(desk.name, "key", desk.owner);
  expect(await reasonOf(call({ port }))).toBe("name_not_found");
});

/** A way to the phonebook that can be taken down. */
async function gate() {
  const sockets = new Set<net.Socket>();
  const { hostname, port } = new URL(server.url);
  let isUp = true;
  const proxy = net.createServer((near) => {
    if (!isUp) return void near.destroy();
    const far = net.connect(Number(port), hostname.replace(/[[\]]/g, ""));
    for (const socket of [near, far]) sockets.add(socket.on("error", () => {}));
    near.pipe(far).pipe(near);
  });
  const set = (up) => {
    isUp = up;
    for (const socket of sockets) socket.destroy();
  };
  onTestFinished(() => set(false));
  return { options: { server: `http://[::1]:${await serving(proxy)}`, retries: 0 }, set };
}

const remove = ({ name, owner }) => server.client().delete(name, "key", owner);
const rotate = ({ name, owner }) => server.client().rotate(name, owner, Identity.generate());

test.each([
  ["deleted", remove, "writable"],
  ["deleted", remove, "read-only"],
  ["rotated", rotate, "read-only"],
])("a key seen %s stays out while the phonebook is down (%#)", async (_, change, store) => {
  const { desk, laptop, open, call } = await pair();
  await laptop.client.resolve(desk.name);
  const way = await gate();
  const storeOf = ({ options: { pins } }) =>
    store === "writable"
      ? pins
      : { get: (name) => pins.get(name), set: () => Promise.reject(new Error("read-only")) };
  const [atDesk, atLaptop] = [desk, laptop].map((end) => ({ ...way.options, pins: storeOf(end) }));
  const port = await open(atDesk);
  await change(laptop);
  expect(await reasonOf(call({ port }))).toBe("not_admitted");
  way.set(false);
  expect(await reasonOf(call({ port }))).toBe("unavailable");
  if (store === "writable") {
    const restarted = await open({ ...atDesk, pins: structuredClone(desk.options.pins) });
    expect(await reasonOf(call({ port: restarted }))).toBe("unavailable");
  }

  way.set(true);
  await change(desk);
  await failureOf(call({ ...atLaptop, port }));
  way.set(false);
  if (store === "writable") atLaptop.pins = structuredClone(atLaptop.pins);
  expect(await reasonOf(call({ ...atLaptop, port }))).toBe("unreachable");
});

test("a free name is warned of, and so is whoever takes it", async () => {
  const { desk, open, call } = await pair();
  const [as, owner] = [uniqueName(), Identity.generate()];
  const port = await open({ allow: [as] });
  expect(desk.warnings).toEqual([expect.stringContaining("anyone can take it")]);
  const { fingerprint } = await server.client().provision(as, owner, { inviteToken: INVITE });
  await echoes(call({ as, owner, port }));
  await echoes(call({ as, owner, port }));
  expect(desk.warnings.slice(1)).toEqual([expect.stringContaining(fingerprint)]);
});

test.each([
  ["the caller is recovered", "laptop", "recover"],
  ["the caller is rotated", "laptop", "rotate"],
  ["the caller is deleted", "laptop", "remove"],
  ["the listener is rotated", "desk", "rotate"],
  ["the caller is provisioned again, with its old key, in an outage", "laptop", "again"],
])("an open channel ends when %s", async (_, who, how) => {
  let far: Channel;
  const ends = await pair((channel) => (far = channel.pipe(channel)));
  const [{ name, owner, client }, phrase, way] = [
    ends[who],
    RecoveryPhrase.generate(),
    await gate(),
  ];
  const near = await ends.call({ port: await ends.open(way.options) });
  const [judge, judgeName] = who === "desk" ? [near, "laptop"] : [far, "desk"];
  const failures = [judge, judge === near ? far : near].map((end) => reasonOf(once(end, "close")));

  // The pin shows that the watch has seen this change, which leaves the channel open.
  const revision = await client.setRecoveryKey(name, owner, phrase);
  await eventually(() => expect(ends[judgeName].options.pins.get(name).revision).toBe(revision));
  near.write("still here");
  expect(`${await once(near, "data")}`).toBe("still here");

  await {
    rotate: () => rotate(ends[who]),
    recover: () => server.client().recover(name, phrase, Identity.generate()),
    remove: () =>
      server
        .client()
        .removeRecoveryKey(name, phrase)
        .then(() => remove(ends[who])),
    again: async () => {
      way.set(false);
      await server.client().removeRecoveryKey(name, phrase);
      await remove(ends[who]);
      await server.client().provision(name, owner, { inviteToken: INVITE });
      expect(far.destroyed).toBe(false);
      way.set(true);
    },
  }[how]();
  expect(await Promise.all(failures)).toEqual(["not_admitted", "unreachable"]);
  const why = how === "remove" ? /ended the channel.*no longer exists/ : /ended the channel/;
  expect(ends[judgeName].warnings.join()).toMatch(why);
});

test("admitted callers are bounded, and a name that leaves the list is shut out", async () => {
  const count = MAX_CHANNELS / MAX_CHANNELS_PER_NAME + 1;
  const names = (await Promise.all(Array.from({ length: count }, () => device()))).map(
    ({ name }) => name,
  );
  const admission = new Admission(new Peers({ server: server.url, onWarning() {} }));
  onTestFinished(() => admission.allow([]));
  await admission.allow(names);
  const admit = (name) =>
    admission.admit(
      name,
      () => true,
      () => new Channel({ transport: new PassThrough(), version: 2 }, name),
    );
  const fill = (name) =>
    Promise.all(Array.from({ length: MAX_CHANNELS_PER_NAME }, () => admit(name)));
  const [first] = await fill(names[0]);
  await expect(admit(names[0])).rejects.toThrow("that name has 64 channels");
  await Promise.all(names.slice(1, -1).map(fill));
  await expect(admit(names.at(-1))).rejects.toThrow("256 channels");
  await admission.allow(names.slice(1));
  expect(first.errored.message).toContain("no longer allowed");
  await expect(admit(names[0])).rejects.toThrow("not allowed");
  expect((await admit(names.at(-1))).peer).toBe(names.at(-1));
});

test("one caller too many is told so", { tags: "slow" }, async () => {
  const { call } = await pair();
  const calls = await Promise.allSettled(
    Array.from({ length: MAX_CHANNELS_PER_NAME + 1 }, () => call()),
  );
  for (const { value } of calls) value?.destroy();
  expect(calls.flatMap(({ reason }) => reason?.message ?? [])).toEqual([
    expect.stringContaining("too many channels open"),
  ]);
});

test("a service is let go of when its caller dies after its end", async () => {
  const service = net.createServer({ allowHalfOpen: true });
  const to = { host: "::1", port: await serving(service) };
  const accepted = once(service, "connection");
  const near = await (await pair((channel) => forward(channel, to, () => {}))).call();
  near.end("question");
  const [socket] = await accepted;
  await once(
    socket.resume().on("error", () => {}),
    "end",
  );
  near.destroy();
  // Only a write shows that the other end of a half-closed connection has gone.
  await eventually(() => expect(socket.write("?") && !socket.destroyed).toBe(false));
});

test("silent and slow callers are dropped, and keep nobody out", { tags: "slow" }, async () => {
  const { port, call } = await pair();
  const silent = Array.from({ length: MAX_UNPROVEN_CALLERS + 20 }, () =>
    net.connect(port, "::1").on("error", () => {}),
  );
  const dropped = () => silent.filter((socket) => socket.destroyed).length;
  await eventually(() => expect(dropped()).toBeGreaterThanOrEqual(20), 8000);
  await echoes(call());
  const slow = tls.connect({ ...TLS_OPTIONS, host: "::1", port, rejectUnauthorized: false });
  const trickle = setInterval(() => slow.write("x"), 500);
  await new Promise((resolve) => slow.resume().on("error", resolve).on("close", resolve));
  clearInterval(trickle);
  await eventually(() => expect(dropped()).toBe(silent.length));
});

test("many callers reach a service that answers after their end", async () => {
  const service = net.createServer({ allowHalfOpen: true }, async (socket) => {
    const [question] = await Promise.all([once(socket, "data"), once(socket, "end")]);
    socket.end(`got ${question}`);
  });
  const to = { host: "::1", port: await serving(service) };
  const { call } = await pair((channel) => forward(channel, to, expect.unreachable));
  const ask = async (_, n) => expect(`${await exchange(await call(), `${n}`)}`).toBe(`got ${n}`);
  await Promise.all(Array.from({ length: 10 }, ask));
});

test("a proof has the documented bytes, and is no file and no message to sign", () => {
  const exported = Buffer.alloc(32, 7);
  const proofs = [listenerProof("a", exported), callerProof("b", "a", exported)];
  expect(proofs.map((proof) => Buffer.from(proof.subarray(32)).toString("hex"))).toEqual([
    `0161${"00".repeat(24)}f0000020${"07".repeat(32)}`,
    `0162${"00".repeat(24)}f1000021${"07".repeat(32)}61`,
  ]);
  for (const proof of proofs) {
    expect(() => sign(Identity.generate(), proof)).toThrow("do not sign it");
    expect(() => parseGua(proof)).toThrow("not an IPv6 address");
    expect(isOwnerKey(proof.subarray(0, 32))).toBe(false);
  }
});
