import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { syncBuiltinESMExports } from "node:module";
import net from "node:net";
import os from "node:os";
import { Transform } from "node:stream";
import { expect, onTestFinished, test, vi } from "vitest";
import { Identity } from "../../src/client/index.js";
import { message, readMessage } from "../../src/peer/channel/call.js";
import {
  acceptTls,
  CALL_TLS_OPTIONS,
  exportedBy,
  readExactly,
  secured,
  serverOptions,
  signProof,
  startTls,
} from "../../src/peer/channel/handshake.js";
import { connect, listen } from "../../src/peer/index.js";
import { dial, register } from "../../src/peer/relay/link.js";
import { stayRegistered } from "../../src/peer/relay/stay-registered.js";
import { callerProof, listenerProof } from "../../src/protocol/signing/channel-proof.js";
import { eventually, freePort } from "../support/processes.js";
import { failureOf, INVITE, launch, uniqueName, useServer } from "../support/server.js";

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

const echoes = async (calling) => expect(`${await exchange(await calling, "hi")}`).toBe("hi");
const reasonOf = async (calling) => (await failureOf(calling)).reason;

const blob = Buffer.concat([Buffer.from("\0\0\0\x0bssh-ed25519\0\0\0\x20"), randomBytes(32)]);
const HOST_KEY = `ssh-ed25519 ${blob.toString("base64")}`;

test.each([
  ["direct", {}, {}],
  ["relayed", { direct: false }, {}],
  ["relayed", {}, { direct: false }],
])("devices without an address talk %s (listener %j, caller %j)", async (path, ours, theirs) => {
  const { desk, laptop, accepted, call } = await pair(ours);
  const [channel, data] = [await call(theirs), randomBytes(5_000_000)];
  expect((await exchange(channel, data)).equals(data)).toBe(true);
  expect(channel).toMatchObject({ peer: desk.name, path, service: "", hostKeys: [] });
  expect(accepted).toMatchObject([{ peer: laptop.name, path, service: "" }]);
  expect([...desk.warnings, ...laptop.warnings]).toEqual([]);
});

test("each end knows the service, and only ssh gets the host keys", async () => {
  const hostKeys = () => [`${HOST_KEY} root@desk\n* ${HOST_KEY}`, "@cert-authority * nonsense"];
  const { accepted, call } = await pair({ services: ["SSH", "web"], hostKeys });
  const channels = [await call({ service: "ssh" }), await call({ service: "Web" })];
  expect(channels.map((channel) => channel.hostKeys)).toEqual([[HOST_KEY], []]);
  await Promise.all(channels.map(echoes));
  for (const ends of [channels, accepted])
    expect(ends.map(({ service }) => service).sort()).toEqual(["ssh", "web"]);
  expect(await reasonOf(call({ service: "web", port: 7000 }))).toBe("malformed_request");
});

test("a listener that cannot work says why, and leaves the one that does", async () => {
  const { laptop, open, call } = await pair();
  const free = uniqueName();
  expect(await failureOf(open({ allow: [laptop.name, free] }))).toMatchObject({
    reason: "name_not_found",
    message: expect.stringContaining(free),
  });
  const down = { server: `http://[::1]:${await freePort()}`, retries: 0 };
  expect(await reasonOf(open(down))).toBe("unreachable");
  const stranger = { owner: Identity.generate(), pins: new Map(), keepTrying: true };
  expect((await failureOf(open(stranger))).message).toMatch(/key/);
  await echoes(call());

  const without = await launch({ relay: "off" });
  onTestFinished(() => without.stop());
  expect(await reasonOf(pair({ keepTrying: true }, without))).toBe("no_relay");
});

test("a newer listener stops the older, and closing is no error", async () => {
  const { listener, open, call } = await pair();
  const newer = await open();
  expect(await reasonOf(listener.closed)).toBe("replaced");
  const channel = await call();
  await new Promise((resolve) => channel.once("data", resolve).write("first"));
  newer.close();
  expect(await newer.closed).toBeUndefined();
  await echoes(channel);
});

test("a new list takes effect but for free names, and a removed name is cut and ignored", async () => {
  const { listener, accepted, call } = await pair();
  const [phone, channel] = [await device(), await call()];
  await eventually(() => expect(accepted).toHaveLength(1));
  const cut = reasonOf(once(channel.resume(), "end"));
  expect(await reasonOf(listener.setAllow([phone.name, uniqueName()]))).toBe("name_not_found");
  expect(await cut).toBe("unreachable");
  const ignored = reasonOf(call());
  await echoes(call({ ...phone.options, as: phone.name }));
  expect(await ignored).toBe("no_answer");
});

test("a caller can give up", async () => {
  const { call } = await pair();
  const signal = AbortSignal.timeout(200);
  expect((await failureOf(call({ service: "absent", signal }))).name).toBe("TimeoutError");
});

test("a listener follows a rotation if it has the new key, and stops if not", async () => {
  const { desk, listener, open, call } = await pair();
  const [keys, statuses] = [[desk.owner], []];
  const onStatus = (online) => statuses.push(online);
  await open({ owner: async () => keys, services: ["web"], onStatus });
  keys.unshift(Identity.generate());
  await desk.client.rotate(desk.name, desk.owner, keys[0]);
  expect(await reasonOf(listener.closed)).toBe("not_owner");
  await eventually(() => expect([statuses[1], statuses.at(-1)]).toEqual([false, true]));
  await echoes(call({ service: "web" }));
});

test("a listener waits for its server, at the start and after a restart", async () => {
  const settings = { port: await freePort() };
  let own = await launch(settings);
  onTestFinished(() => own.stop());
  const statuses = [[], []];
  const noting = (list) => ({ onStatus: (online) => list.push(online), retries: 0 });
  const { open, call } = await pair(noting(statuses[0]), own);
  await own.stop();
  const late = open({ services: ["late"], keepTrying: true, ...noting(statuses[1]) });
  const abandon = new AbortController();
  const onStatus = () => abandon.abort();
  const abandoned = open({ services: ["x"], keepTrying: true, signal: abandon.signal, onStatus });
  expect((await failureOf(abandoned)).name).toBe("AbortError");
  const latest = () => statuses.map((list) => list.at(-1));
  await eventually(() => expect(latest()).toEqual([false, false]));
  own = await launch({ ...settings, databaseUrl: own.databaseUrl });
  await late;
  await eventually(() => expect(latest()).toEqual([true, true]));
  await Promise.all([echoes(call()), echoes(call({ service: "late" }))]);
});

test("a sleep or a new address makes a listener register again, with no gap", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval", "Date"] });
  const interfaces = vi.spyOn(os, "networkInterfaces").mockReturnValue({});
  syncBuiltinESMExports();
  onTestFinished(() => {
    vi.useRealTimers();
    interfaces.mockRestore();
    syncBuiltinESMExports();
  });
  const [made, statuses, stop] = [[], [], new AbortController()];
  const staying = stayRegistered({
    signal: stop.signal,
    onStatus: (online) => statuses.push(online),
    async register() {
      const close = vi.fn();
      made.push({ close, wasOpen: made.at(-1)?.close.mock.calls.length === 0 });
      return { close, closed: new Promise(() => {}) };
    },
  });
  const madeAfterPoll = async () => (await vi.advanceTimersByTimeAsync(2000)) && made.length;
  expect(await madeAfterPoll()).toBe(1);
  vi.setSystemTime(Date.now() + 8 * 3_600_000);
  expect([await madeAfterPoll(), await madeAfterPoll()]).toEqual([2, 2]);
  interfaces.mockReturnValue({ wifi: [{ address: "192.0.2.7" }] });
  expect([await madeAfterPoll(), await madeAfterPoll()]).toEqual([3, 3]);
  stop.abort();
  await staying;
  expect(made.map(({ wasOpen }) => wasOpen)).toEqual([false, true, true]);
  expect(made.map(({ close }) => close.mock.calls.length)).toEqual([1, 1, 1]);
  expect(statuses).toEqual([true]);
});

/**
 * Plays a relay that lies, on top of the real one. With the keys to register and dial as anyone, it
 * can tell each end what it likes, but it never signs inside a stream. Gives a call that it takes.
 */
async function intercepted({ desk, call }, onStream) {
  const service = `s${randomBytes(4).toString("hex")}`;
  const onCall = async ({ accept }) => onStream(await accept());
  const registration = await register({ ...linkOf(desk), services: [service], onCall });
  onTestFinished(() => registration.close());
  return call({ service });
}
const linkOf = ({ name, owner }) => ({ server: server.url, name, identity: owner });
const dialled = (caller, listener, service = "") =>
  dial({ ...linkOf(caller), listener: listener.name, service });
function splice(near, far) {
  near.on("error", () => {}).on("close", () => far.end());
  far.on("error", () => {}).on("close", () => near.end());
  near.pipe(far).pipe(near);
}

test("a relay cannot swap the listener, the caller or the service", async () => {
  const both = await pair();
  const { desk, laptop, accepted, open } = both;
  const [other, phone] = [await pair({ allow: [laptop.name] }), await device()];
  const toService = await failureOf(
    intercepted(both, async (near) => splice(near, await dialled(laptop, desk))),
  );
  const toListener = await failureOf(
    intercepted(both, async (near) => splice(near, await dialled(laptop, other.desk))),
  );
  expect([toService.reason, toListener.reason]).toEqual(["not_verified", "not_verified"]);
  expect(toService.message).toContain("another caller or service");
  expect(toListener.message).toContain("another name or key");

  // A listener on a port would not check the service.
  const { port } = await open({ port: 0, host: "::1" });
  const toPort = intercepted(both, (near) => splice(near, net.connect(port, "::1")));
  expect(await reasonOf(toPort)).toBe("not_verified");

  await both.listener.setAllow([laptop.name, phone.name]);
  const verdictOn = async (announced, claimed, signer) =>
    (await greet(await dialled(announced, desk), desk, claimed, signer)).verdict;
  expect(await verdictOn(phone, laptop, laptop)).toBe(4);
  expect(await verdictOn(laptop, laptop, phone)).toBe(1);
  expect([accepted, other.accepted]).toEqual([[], []]);
});

/** A caller's handshake, up to the verdict. */
async function greet(stream, listener, { name }, { owner }) {
  const socket = startTls(stream);
  onTestFinished(() => void socket.destroy());
  await secured(socket);
  await readExactly(socket, 64);
  const proof = signProof(owner, callerProof(name, listener.name, exportedBy(socket)));
  const request = message({ service: "", direct: true });
  socket.write(Buffer.concat([Buffer.of(name.length), Buffer.from(name), proof, request]));
  return { socket, verdict: (await readExactly(socket, 1))[0] };
}

test("a relay that ends TLS itself cannot pass the proof on, and hears nothing", async () => {
  const both = await pair();
  const heard = [];
  const calling = intercepted(both, async (stream) => {
    const near = await acceptTls(stream, serverOptions(CALL_TLS_OPTIONS));
    splice(
      near.on("data", (chunk) => heard.push(chunk)),
      startTls(await dialled(both.laptop, both.desk)),
    );
  });
  expect(await reasonOf(calling)).toBe("not_verified");
  expect([heard, both.accepted]).toEqual([[], []]);
});

const TAMPERING = {
  flips: (record) => [Buffer.concat([record.subarray(0, -1), Buffer.of(record.at(-1) ^ 1)])],
  drops: () => [],
  replays: (record) => [record, record],
  truncates: (record) => [record.subarray(0, 99), null],
  "ends early": () => [null],
};

/** Changes the third TLS record that is full of data. */
function tampering(change, seen) {
  let [rest, full, isOver] = [Buffer.alloc(0), 0, false];
  return new Transform({
    transform(chunk, _encoding, done) {
      seen.push(chunk);
      rest = Buffer.concat([rest, chunk]);
      while (rest.length >= 5 && rest.length >= 5 + rest.readUInt16BE(3)) {
        const record = rest.subarray(0, 5 + rest.readUInt16BE(3));
        rest = rest.subarray(record.length);
        for (const piece of record.length > 16_000 && ++full === 3 ? change(record) : [record]) {
          if (!isOver) this.push(piece);
          isOver ||= piece === null;
        }
      }
      done();
    },
  });
}

test.each(["to", "from"])(
  "a relay that alters data %s the listener gets none accepted",
  async (way) => {
    const data = Buffer.from(Array.from({ length: 20_000 }, (_, at) => `secret ${at}`).join());
    let [seen, outcomes, change] = [];
    const play = (channel, isSender) => {
      const chunks = [];
      channel.on("data", (chunk) => chunks.push(chunk)).end(isSender ? data : undefined);
      void failureOf(once(channel, "close")).then(({ reason }) => {
        const got = Buffer.concat(chunks);
        const isPrefix = got.equals(data.subarray(0, got.length));
        outcomes.push({ reason, isPrefix, isTakenAsWhole: !isSender && channel.readableEnded });
      });
    };
    // The caller is at a second server, where the meddler takes the listener's place.
    const { desk, laptop, call } = await pair({ onChannel: (far) => play(far, way === "from") });
    const front = await launch();
    onTestFinished(() => front.stop());
    for (const { name, owner } of [desk, laptop]) await front.provision(name, owner);
    const onCall = async ({ accept }) => {
      const [near, far] = [await accept(), await dialled(laptop, desk)];
      const [from, to] = way === "to" ? [near, far] : [far, near];
      from.pipe(tampering(change, seen)).pipe(to).pipe(from);
      // A pipe does not pass a cut on, and the other end would wait for minutes to notice it.
      near.once("close", () => far.destroy());
      far.once("close", () => near.destroy());
    };
    const meddler = await register({ ...linkOf(desk), server: front.url, services: [""], onCall });
    onTestFinished(() => meddler.close());
    for (const how of Object.keys(TAMPERING)) {
      [seen, outcomes, change] = [[], [], TAMPERING[how]];
      play(
        await call({ server: front.url, pins: new Map(), skipLog: true, direct: false }),
        way === "to",
      );
      const failed = { reason: "unreachable", isPrefix: true, isTakenAsWhole: false };
      await eventually(() => expect(outcomes, how).toEqual([failed, failed]));
      expect(Buffer.concat(seen).length).toBeGreaterThan(48_000);
      expect(Buffer.concat(seen).includes("secret")).toBe(false);
    }
  },
);

test("a direct connection is taken only with this call's secret, by either end", async () => {
  const both = await pair();
  const { desk, laptop, accepted } = both;
  const { socket } = await greet(await dialled(laptop, desk), desk, laptop, laptop);
  const { port } = (await readMessage(socket)).candidates.listening[0];
  const intruder = startTls(net.connect(port, "::1"));
  await secured(intruder);
  intruder.write(randomBytes(32));
  socket.write(Buffer.concat([message({}), Buffer.of(1)]));
  await expect(readExactly(intruder, 1)).rejects.toThrow();
  await expect(readExactly(socket, 1)).rejects.toThrow();
  expect(accepted).toEqual([]);

  // The listener's candidate leads to someone else, who sends the caller's own tag back.
  const tls = serverOptions(CALL_TLS_OPTIONS);
  let tags = 0;
  const impostor = net.createServer(async (tcp) => {
    const near = await acceptTls(tcp, tls);
    near.end(Buffer.concat([await readExactly(near, 32), Buffer.of(++tags)]));
  });
  await once(impostor.listen(0, "::1"), "listening");
  onTestFinished(() => void impostor.close());
  const channel = await intercepted(both, async (stream) => {
    const near = await acceptTls(stream, tls);
    const listening = [{ address: "::1", port: impostor.address().port }];
    near.resume().write(signProof(desk.owner, listenerProof(desk.name, exportedBy(near))));
    near.write(Buffer.concat([Buffer.of(0), message({ candidates: { listening } })]));
  });
  expect([channel.path, tags]).toEqual(["relayed", 1]);
  channel.destroy();
});
