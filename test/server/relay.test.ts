import { createHmac, randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { buffer, text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { connect as connectTls, TLSSocket } from "node:tls";
import { create, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Reason } from "../../gen/densys/v1/error_pb.js";
import { RelayForwardSchema, RelayHopSchema } from "../../gen/densys/v1/relay_pb.js";
import { Identity, RecoveryPhrase } from "../../src/client/index.js";
import { dial, register } from "../../src/peer/relay/link.js";
import { mayAnnounce } from "../../src/phonebook/relay/allowance.js";
import { isOwnOrigin } from "../../src/phonebook/relay/origins.js";
import { foldService } from "../../src/protocol/relay/service.js";
import { makeCertificate } from "../support/network.js";
import { CLI, eventually, spawnServer, succeed } from "../support/processes.js";
import { SEED } from "../support/random.js";
import { dialRequest, listenRequest, speak } from "../support/relay.js";
import {
  access,
  createDatabase,
  failureOf,
  INVITE,
  launch,
  useServer,
  withSql,
} from "../support/server.js";
import { upgradeRequest } from "../support/socket-scripts.js";
import { describeWith } from "../support/tools.js";

const server = useServer({ metricsPort: 0, logLevel: "debug" });
const second = useServer(() => ({ databaseUrl: server.databaseUrl, metricsPort: 0 }));

async function another(settings) {
  const started = await launch({ databaseUrl: server.databaseUrl, metricsPort: 0, ...settings });
  onTestFinished(() => started.stop());
  return started;
}

async function metric({ metricsPort }, name) {
  const all = await (await fetch(`http://[::1]:${metricsPort}/metrics`)).text();
  return Number(all.split(`\n${name} `)[1].split("\n")[0]);
}

const echo = (call) =>
  call.accept().then(
    (stream) => stream.pipe(stream),
    () => {},
  );

async function listen({ url }, owner, onCall = echo, services = [""]) {
  const registration = await register({ server: url, ...owner, services, onCall });
  onTestFinished(() => registration.close());
  return registration;
}

async function call({ url }, owner, { name }, service = "") {
  const stream = await dial({ server: url, ...owner, listener: name, service });
  onTestFinished(() => stream.destroy());
  return stream;
}

/** Both ends of a stream between two new names. */
async function pair(listenerAt = server, callerAt = server) {
  const [desk, laptop] = [await server.provision(), await server.provision()];
  let accepted;
  const registration = await listen(listenerAt, desk, (taken) => (accepted = taken.accept()));
  const near = await call(callerAt, laptop, desk);
  const far = await accepted;
  onTestFinished(() => far.destroy());
  return { desk, laptop, registration, near, far };
}

const reasonOf = async (promise) => (await failureOf(promise)).reason;

describe.each([
  ["one server", server],
  ["two servers", second],
])("a stream through %s", (_, entry) => {
  test("carries both directions, ends each by itself, and is counted once", async () => {
    const before = await metric(server, "densys_relay_bytes_total");
    const { near, far, registration } = await pair(server, entry);
    registration.close();
    expect(await registration.closed).toBeUndefined();
    const sent = randomBytes(1_000_000);
    near.end(sent);
    const received = [];
    await once(
      far.on("data", (chunk) => received.push(chunk)),
      "end",
    );
    expect(Buffer.concat(received).equals(sent)).toBe(true);
    far.end("thanks");
    expect(await text(near)).toBe("thanks");
    expect((await metric(server, "densys_relay_bytes_total")) - before).toBe(1_000_006);
    expect(await metric(second, "densys_relay_bytes_total")).toBe(0);
    await eventually(async () => expect(await metric(server, "densys_relay_streams")).toBe(0));
  });

  test("stops its sender while the reader stalls, and loses nothing", async () => {
    const { near, far } = await pair(server, entry);
    const piece = Buffer.alloc(1 << 20);
    let sent = 0;
    do {
      near.write(piece);
      sent += piece.length;
    } while (sent < 2e8 && (await Promise.race([once(near, "drain"), sleep(300)])));
    // The kernel's buffers hold nearly all of that.
    expect(sent).toBeLessThan(1e8);
    near.end();
    let received = 0;
    for await (const chunk of far) received += chunk.length;
    expect(received).toBe(sent);
  });

  test("fails when it is cut, after what had arrived", async () => {
    const { near, far } = await pair(server, entry);
    far.write("last words");
    await once(near, "readable");
    far.destroy(new Error("crash"));
    await eventually(async () => expect(await metric(server, "densys_relay_streams")).toBe(0));
    const heard = [];
    const [error] = await once(
      near.on("data", (chunk) => heard.push(String(chunk))),
      "error",
    );
    expect([heard, error.reason]).toEqual([["last words"], "unreachable"]);
  });
});

describeWith(["openssl"], "TLS", () => {
  test("runs inside a stream, with each direction ending by itself", async () => {
    const [{ near, far }, files] = [await pair(), await makeCertificate()];
    const [cert, key] = [readFileSync(files.cert), readFileSync(files.key)];
    const inner = new TLSSocket(far, { isServer: true, cert, key });
    inner.pipe(inner);
    const client = connectTls({ socket: near, ca: cert, servername: "localhost" });
    expect(await buffer(client.end(Buffer.alloc(500_000)))).toHaveLength(500_000);
  });
});

test("a stream knows its own port, which can be dialled from again", async () => {
  const { near } = await pair();
  expect(near.seenAs).toEqual(near.local);
  const other = createServer((socket) => socket.end(String(socket.remotePort))).listen(0, "::1");
  await once(other, "listening");
  onTestFinished(() => other.close());
  const { address: localAddress, port: localPort } = near.local;
  const again = connect({ host: "::1", port: other.address().port, localAddress, localPort });
  expect(await text(again)).toBe(String(localPort));
});

test("a stranger cannot tell why a call fails, nor flood the listener or use up its streams", async () => {
  const strict = await another({ relayStreamsPerName: 1 });
  const [desk, away, friend, stranger] = await Promise.all(
    [1, 2, 3, 4].map(() => server.provision()),
  );
  const callers = [];
  await listen(
    strict,
    desk,
    (taken) => callers.push(taken.caller) && taken.caller === friend.name && echo(taken),
  );
  const attempt = async ({ url }, listener, service) => {
    const { ws, closed } = await speak(url, (nonce) =>
      dialRequest(url, stranger, nonce, listener, service),
    );
    const [startedAt, heard] = [performance.now(), []];
    ws.on("message", (message) => heard.push(message));
    return { code: await closed, heard, waited: performance.now() - startedAt > 4900 };
  };
  const attempts = [strict, second].flatMap((entry) => [
    attempt(entry, away.name),
    attempt(entry, "nobody"),
    attempt(entry, desk.name, "other"),
    ...Array.from({ length: 40 }, () => attempt(entry, desk.name)),
  ]);
  const failed = failureOf(call(strict, stranger, away));
  await eventually(() => expect(callers).toHaveLength(64));
  expect(await text((await call(second, friend, desk)).end("hello"))).toBe("hello");
  for (const outcome of await Promise.all(attempts))
    expect(outcome).toEqual({ code: 4001, heard: [], waited: true });
  expect(callers).toHaveLength(65);
  expect(await failed).toMatchObject({
    reason: "no_answer",
    message: expect.stringContaining(away.name),
  });
});

test("however strangers call, a listener hears of a bounded number, and of every known caller", () => {
  const callers = fc.array(fc.oneof(fc.nat(3), fc.nat(5000)), { minLength: 1500, maxLength: 3000 });
  const holds = (calls) => {
    const counts = new Map();
    let inAll = 0;
    for (const caller of calls) {
      const ofCaller = counts.get(caller) ?? 0;
      if (!mayAnnounce({ ofCaller, inAll }, false)) continue;
      counts.set(caller, ofCaller + 1);
      inAll++;
    }
    const isNewHeard = counts.size >= 380 || mayAnnounce({ ofCaller: 0, inAll }, false);
    return inAll <= 512 && isNewHeard && mayAnnounce({ ofCaller: 63, inAll }, true);
  };
  fc.assert(fc.property(callers, holds), { seed: SEED, numRuns: 20 });
});

describe("a proof", () => {
  const answerTo = async (request, { url } = server) => {
    const { ws, next, closed } = await speak(url, request);
    const event = await Promise.race([next(), closed]);
    ws.terminate();
    return event.case === "refusal" ? Reason[event.value.reason] : (event.case ?? event);
  };

  test("is good only for its key, nonce, purpose and origin", async () => {
    const [owner, { url }] = [await server.provision(), server];
    const thief = { ...owner, identity: Identity.generate() };
    let used;
    const changed = (request, more) => ({ ...request, value: { ...request.value, ...more } });
    const elsewhere = (nonce) => listenRequest("https://other.example", owner, nonce);
    expect([
      await answerTo((nonce) => (used = listenRequest(url, owner, nonce))),
      await answerTo(() => used),
      await answerTo((nonce) => listenRequest(url, thief, nonce)),
      await answerTo((nonce) => changed(listenRequest(url, owner, nonce), { services: ["ssh"] })),
      await answerTo((nonce) => changed(dialRequest(url, owner, nonce, "a"), { listener: "b" })),
      await answerTo((nonce) =>
        changed(elsewhere(nonce), { proof: { ...elsewhere(nonce).value.proof, origin: url } }),
      ),
      await answerTo(elsewhere),
      await answerTo((nonce) => listenRequest(url, { ...owner, name: "nobody" }, nonce)),
      await answerTo((nonce) => listenRequest(url, owner, nonce, ["no good"])),
      await answerTo(() => Buffer.from([255])),
    ]).toEqual([
      "ready",
      ...Array(5).fill("BAD_SIGNATURE"),
      4004,
      "NAME_NOT_FOUND",
      "MALFORMED_REQUEST",
      "MALFORMED_REQUEST",
    ]);
    expect(server.logs.join()).toContain("DENSYS_PUBLIC_URL");
    expect(server.logs.join()).not.toMatch(/name-|other\.example|::1|127\.0/);
  });

  test("may be in BLAKE2b's scheme, under any spelling of the name", async () => {
    const owner = await server.provision("Þór", Identity.generate("eddsa-blake2b"));
    await listen(server, { ...owner, name: "ÞÓR" }, echo, ["Web"]);
    expect(await text((await call(server, owner, { name: "þór" }, "WEB")).end("hi"))).toBe("hi");
  });

  test("for an origin that the server does not know gets advice", async () => {
    const named = await another({
      publicUrl: "https://a.example/x",
      relayOrigins: ["https://b.example"],
    });
    const owner = await server.provision();
    for (const origin of ["https://a.example", "https://b.example", named.url])
      expect(await answerTo((nonce) => listenRequest(origin, owner, nonce), named)).toBe("ready");
    const tunnel = createServer((socket) => socket.pipe(connect(named.port, "::1")).pipe(socket));
    await once(tunnel.listen(0, "::1"), "listening");
    onTestFinished(() => tunnel.close());
    expect(
      await failureOf(listen({ url: `http://[::1]:${tunnel.address().port}` }, owner)),
    ).toMatchObject({
      reason: "no_relay",
      message: expect.stringContaining("DENSYS_PUBLIC_URL"),
    });
  });

  test("for a host that is not the server's never passes, however the origin is written", () => {
    const own = ["own.example", "192.0.2.1", "localhost", "127.0.0.1", "[::1]"];
    const foreign = ["evil.example", "192.0.2.10", "[2001:db8::1]"];
    const origins = fc.tuple(
      fc.constantFrom("http://", "https://", "ws://", ""),
      fc.oneof(
        fc.constant(""),
        fc
          .tuple(fc.constantFrom(...own), fc.constantFrom(".", "@", ":80@", "-"))
          .map((parts) => parts.join("")),
      ),
      fc.constantFrom(...foreign),
      fc.constantFrom("", ":8080", ".", "/own.example", "#@own.example"),
    );
    const known = fc.record({
      configured: fc.constantFrom([], ["https://own.example"]),
      certificate: fc.constantFrom(undefined, {
        checkHost: (host) => (host === own[0] ? host : undefined),
        checkIP() {},
      }),
      arrivedAt: fc.constantFrom(
        undefined,
        { address: "192.0.2.1", port: 8080 },
        { address: "::1", port: 80 },
      ),
    });
    fc.assert(
      fc.property(origins, known, (parts, where) => !isOwnOrigin(parts.join(""), where)),
      { seed: SEED, numRuns: 3000 },
    );
    expect(
      isOwnOrigin("http://192.0.2.1:8080", {
        configured: [],
        arrivedAt: { address: "192.0.2.1", port: 8080 },
      }),
    ).toBe(true);
  });
});

test.each(["-a", "a-", "a b", "a.b", "é", "\u212a", "a\n", "a".repeat(33)])(
  "%j is no service",
  (label) => {
    expect(() => foldService(label)).toThrow(/cannot be a service/);
  },
);

test("a token works once, at any server", async () => {
  const owner = await server.provision();
  const listener = await speak(server.url, (nonce) => listenRequest(server.url, owner, nonce));
  onTestFinished(() => listener.ws.terminate());
  await listener.next();
  const calling = call(second, owner, owner);
  const accept = { case: "accept", value: (await listener.next()).value.token };
  const taken = await speak(second.url, () => accept);
  expect((await taken.next()).case).toBe("ready");
  taken.ws.send(Buffer.from("hello"));
  taken.ws.close(1000);
  expect(await text(await calling)).toBe("hello");
  expect(await (await speak(server.url, () => accept)).closed).toBe(4001);
});

test("the inner address serves only those who know its secret", async () => {
  const [desk, callers] = [await server.provision(), []];
  await listen(server, desk, ({ caller }) => callers.push(caller));
  const [{ id, host, port, secret }] = await server.sql(
    (sql) => sql`select l.id, host, port, secret from relay_listeners l
      join relay_processes p on p.id = l.process where name = ${desk.name}`,
  );
  const hop = (key, caller) =>
    speak(`http://${host}:${port}`, (nonce) => {
      const forward = toBinary(
        RelayForwardSchema,
        create(RelayForwardSchema, { listenerId: BigInt(id), caller }),
      );
      const mac = createHmac("sha256", key).update(nonce).update(forward).digest();
      return toBinary(RelayHopSchema, create(RelayHopSchema, { forward, mac }));
    });
  expect(await (await hop("a guess", "forged")).closed).toBe(1006);
  const { ws } = await hop(secret, "vouched");
  await eventually(() => expect(callers).toEqual(["vouched"]));
  ws.terminate();
});

describe("a name's listeners and streams", () => {
  const changes = {
    rotation: ({ name, identity }) => second.client().rotate(name, identity, Identity.generate()),
    deletion: ({ name, identity }) => second.client().delete(name, "key", identity),
    block: ({ name }) =>
      succeed([...CLI, "admin", "block", name, "-y"], {
        env: { DATABASE_URL: server.databaseUrl },
      }),
    "unannounced deletion": ({ name }) =>
      server.sql((sql) => sql`delete from names where name = ${name}`),
    async recovery({ name, identity }) {
      const phrase = RecoveryPhrase.generate();
      await second.client().setRecoveryKey(name, identity, phrase);
      await second.client().recover(name, phrase, Identity.generate());
    },
  };

  test.each(Object.keys(changes))("end at a %s, at either end", async (kind) => {
    const [one, two] = [await pair(), await pair(server, second)];
    const ends = [one.far, one.near, two.near, two.far].map((end) => reasonOf(text(end)));
    await changes[kind](one.desk);
    await changes[kind](two.laptop);
    expect((await one.registration.closed).reason).toBe("not_owner");
    expect(await Promise.all(ends)).toEqual([
      "not_owner",
      "unreachable",
      "not_owner",
      "unreachable",
    ]);
  });

  test("outlast other changes", async () => {
    const { desk, near, far } = await pair();
    const watch = server.client().watch([desk.name]);
    await watch.next();
    await server.client().put(desk.name, "gua", "::1", desk.identity);
    await watch.next();
    await watch.return();
    await call(server, desk, desk);
    far.end("still here");
    expect(await text(near)).toBe("still here");
  });
});

test("listeners with different services coexist, and the newer replaces the older", async () => {
  const desk = await server.provision();
  const saying = (words) => (taken) => taken.accept().then((stream) => stream.end(words));
  const heard = async (service) => text(await call(server, desk, desk, service));
  const oldest = await listen(server, desk, saying("oldest"));
  await listen(server, desk, saying("up"), ["ssh", "web"]);
  const older = await listen(server, desk, saying("older"));
  expect((await oldest.closed).reason).toBe("replaced");
  await listen(second, desk, saying("newest"));
  expect(await heard("")).toBe("newest");
  expect((await older.closed).reason).toBe("replaced");
  expect([await heard(""), await heard("web")]).toEqual(["newest", "up"]);
});

test("a listener whose row is lost, as in a failover, is told to connect again", async () => {
  const [desk, own] = [await server.provision(), await another()];
  const { closed } = await listen(own, desk);
  await server.sql(
    (sql) =>
      sql`delete from relay_processes where id in (select process from relay_listeners where name = ${desk.name})`,
  );
  expect((await closed).reason).toBe("unavailable");
  await listen(own, desk);
  expect(await text((await call(server, desk, desk)).end("back"))).toBe("back");
});

describe("limits", () => {
  test.each([
    [{ relayStreamsPerName: 1 }, "rate_limited"],
    [{ relayStreams: 1 }, "unavailable"],
  ])("%j refuses a second stream until the first has ended", async (settings, reason) => {
    const [strict, desk] = [await another(settings), await server.provision()];
    await listen(strict, desk);
    const first = await call(strict, desk, desk);
    for (const entry of [strict, second])
      expect(await reasonOf(call(entry, desk, desk))).toBe(reason);
    first.destroy();
    await eventually(async () => expect(await metric(strict, "densys_relay_streams")).toBe(0));
    await call(strict, desk, desk);
  });

  test.each(["relayBytesPerSecond", "relayBytesPerSecondPerName"])(
    "%s slows a sender",
    async (setting) => {
      const strict = await another({ [setting]: 1_000_000 });
      const startedAt = performance.now();
      const { near, far } = await pair(strict, strict);
      near.end(Buffer.alloc(1_600_000));
      expect(await buffer(far)).toHaveLength(1_600_000);
      // A lower bound, which a busy machine cannot break.
      expect(performance.now() - startedAt).toBeGreaterThan(400);
      expect(await metric(strict, "densys_relay_throttled_total")).toBeGreaterThan(0);
    },
  );

  test("an address has a bounded number of unproved connections, and proved ones are not among them", async () => {
    const [strict, desk] = [await another({ rateLimit: "on" }), await server.provision()];
    await listen(strict, desk);
    const idle = await Promise.all(Array.from({ length: 128 }, () => speak(strict.url)));
    expect(await reasonOf(call(strict, desk, desk))).toBe("rate_limited");
    for (const { ws } of idle) ws.terminate();
    await eventually(async () => expect(await metric(strict, "densys_relay_waiting")).toBe(0));
    await call(strict, desk, desk);
  });

  test("a flood of pings ends a connection", async () => {
    const { ws, closed } = await speak(server.url);
    for (let count = 0; count < 200; count++) ws.ping(Buffer.alloc(125));
    expect(await closed).toBe(1006);
  });
});

test("an upgrade behind an unanswered request is refused after that answer", async () => {
  const socket = connect(server.port, "::1");
  socket.write(`GET /readyz HTTP/1.1\r\nHost: x\r\n\r\n${upgradeRequest()}`);
  expect(await text(socket)).toMatch(/^HTTP\/1.1 200.*ready\nHTTP\/1.1 400.*pipelined/s);
});

test("a server without the relay, or none at all, gives a clear error", async () => {
  const [off, desk] = [await another({ relay: "off" }), await server.provision()];
  expect(await failureOf(listen(off, desk))).toMatchObject({
    reason: "no_relay",
    message: expect.stringContaining("turned off"),
  });
  await off.stop();
  expect(await reasonOf(call(off, desk, desk))).toBe("unreachable");
});

test("a signal ends an attempt or a registration", async () => {
  const [desk, control] = [await server.provision(), new AbortController()];
  const own = { server: server.url, ...desk, signal: control.signal };
  const { closed } = await register({
    ...own,
    services: [""],
    onCall: () => control.abort("enough"),
  });
  expect(await failureOf(dial({ ...own, listener: desk.name, service: "" }))).toBe("enough");
  expect(await closed).toBeUndefined();
});

test("a listener notices a link that has gone silent", async () => {
  const sockets = [];
  const link = createServer((socket) => {
    sockets.push(socket, connect(server.port, "::1"));
    socket.pipe(sockets.at(-1)).pipe(socket);
  });
  await once(link.listen(0, "::1"), "listening");
  const desk = await server.provision();
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  onTestFinished(() => {
    vi.useRealTimers();
    for (const socket of sockets) socket.destroy();
    link.close();
  });
  const { closed } = await listen({ url: `http://[::1]:${link.address().port}` }, desk);
  sockets[0].unpipe();
  vi.advanceTimersByTime(50_000);
  expect(await closed).toMatchObject({
    reason: "unreachable",
    message: expect.stringContaining("silent"),
  });
});

test("a server that stops tells its listeners and streams, and leaves no rows", async () => {
  const leaving = await another();
  const { desk, registration, near, far } = await pair(leaving, second);
  const ends = [near, far].map((end) => reasonOf(text(end)));
  await leaving.stop();
  expect((await registration.closed).reason).toBe("unavailable");
  expect(await Promise.all(ends)).toEqual(["unreachable", "unavailable"]);
  expect(
    await server.sql((sql) => sql`select from relay_listeners where name = ${desk.name}`),
  ).toHaveLength(0);
});

describe("in real time", { tags: "slow", timeout: 180_000 }, () => {
  test("the server drops a silent listener, and keeps an idle one and a stalled stream", async () => {
    const [{ desk, near, far }, mute] = [await pair(server, second), await server.provision()];
    near.end(Buffer.alloc(60_000_000));
    const silent = await speak(server.url, (nonce) => listenRequest(server.url, mute, nonce));
    expect(await silent.closed).toBe(1006);
    await sleep(21_000);
    expect(await buffer(far)).toHaveLength(60_000_000);
    await call(server, mute, desk);
  });

  test("5,000 idle listeners take under 300 MB on Node 20", async () => {
    const DATABASE_URL = await createDatabase("template migrated");
    const spawned = await spawnServer({
      DATABASE_URL,
      DENSYS_INVITE_TOKEN: INVITE,
      DENSYS_RATE_LIMIT: "off",
      DENSYS_METRICS_PORT: "0",
    });
    onTestFinished(() => spawned.stop());
    const { identity } = await access(spawned.url).provision("0");
    // Copies of one row, since provisioning would take most of the time.
    await withSql(DATABASE_URL, async (sql) => {
      const rows = await sql`select attname from pg_attribute where attrelid = 'names'::regclass
        and attnum > 0 and not attisdropped and attgenerated = '' and attname <> 'name'`;
      const others = rows.map(({ attname }) => `"${attname}"`).join();
      await sql`set densys.restoring = on`;
      await sql.unsafe(
        `insert into names (name, ${others}) select n::text, ${others} from names, generate_series(1, 4999) n`,
      );
    });
    const open = async (_, first) => {
      for (let name = first; name < 5000; name += 50)
        await listen(spawned, { name: String(name), identity });
    };
    await Promise.all(Array.from({ length: 50 }, open));
    await sleep(10_000);
    expect(await metric(spawned, "densys_relay_listeners")).toBe(5000);
    const bytes = await metric(spawned, "process_resident_memory_bytes");
    console.log(`5,000 idle listeners: ${Math.round(bytes / 1e6)} MB`);
    // The target is met on Node 20. docs/performance.md admits that Node 24 misses it.
    expect(bytes).toBeLessThan(process.version.startsWith("v20.") ? 300e6 : 400e6);
  });
});
