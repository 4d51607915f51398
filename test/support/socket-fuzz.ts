import { createSocket } from "node:dgram";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { Duplex } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { connect as connectTls, createSecureContext } from "node:tls";
import { expect, onTestFinished } from "vitest";
import { dnsQuery } from "./dns.js";
import { concat } from "./files.js";
import { bareSign } from "./interfaces.js";
import { makeCertificate } from "./network.js";
import { eventually, spawnServer } from "./processes.js";
import { randomFrom, SEED } from "./random.js";
import { dialRequest, encodeRequest, listenRequest, speak } from "./relay.js";
import { access, createDatabase, INVITE, withSql } from "./server.js";
import {
  scriptsFor,
  upgradeRequest,
  webSocketFrame,
  webSocketNoise,
  ZONE,
} from "./socket-scripts.js";

const AT_ONCE = 192;
/** Longer than any of the server's limits on a request. */
const PATIENCE_MS = 30_000;
const secureContext = createSecureContext();

/**
 * Starts a plain and a TLS server as processes, and makes `count` ill-mannered connections to their
 * ports. The seed and a connection's number fix what it sends; the timing is the machine's.
 */
export async function fuzzSockets(count) {
  const [plain, secure] = await startServers();
  const { name, identity, key } = await access(plain.url).provision("fuzzed");
  const scripts = scriptsFor({ name, signed: concat(bareSign(identity, key), key) });
  const hello = await clientHello();
  const relayed = await relayedStreams(plain, { name, identity });
  const kinds = [
    ["WebSocket", 3, plain.port, scripts.webSocket],
    ["WebSocket in TLS", 1, secure.port, scripts.webSocket, "http/1.1"],
    ["the relay's inner port", 1, relayed.innerPort, scripts.webSocket],
    ["a relayed stream", 1, plain.port, relayed.script],
    ["HTTP/1.1", 5, plain.port, scripts.http1],
    ["HTTP/2", 7, plain.port, scripts.http2],
    ["HTTP/1.1 in TLS", 1, secure.port, scripts.http1, "http/1.1"],
    ["HTTP/2 in TLS", 1, secure.port, scripts.http2, "h2"],
    ["TLS handshake", 1, secure.port, ({ bytes }) => [hello, concat([23, 3, 3, 0, 20], bytes(20))]],
    ["DNS over TCP", 3, plain.dnsPort, scripts.dns],
    [
      "metrics",
      2,
      plain.metricsPort,
      (random) => random.pick([scripts.http1, scripts.http2])(random),
    ],
  ].flatMap(([kind, weight, port, script, alpn]) =>
    Array(weight).fill({ kind, port, script, alpn }),
  );

  const udp = createSocket("udp6");
  onTestFinished(() => udp.close());
  const tally = {};
  const problems = [];
  let next = 0;
  async function work() {
    while (next < count && problems.length === 0) {
      const number = next++;
      const random = randomFrom(SEED * 1_000_003 + number);
      const { kind, script, ...target } = random.pick(kinds);
      tally[kind] ??= { connections: 0, answered: 0 };
      tally[kind].connections++;
      if (target.port === plain.dnsPort)
        udp.send(mutate(random, scripts.dnsPacket(random)), target.port, "::1");
      await converse(random, target, await script(random)).then(
        (answered) => (tally[kind].answered += Number(answered)),
        ({ message }) => problems.push(`connection ${number} (${kind}): ${message}`),
      );
    }
  }
  await Promise.all(Array.from({ length: AT_ONCE }, work));

  await relayed.close();

  // A dying process refuses connections before its last words arrive.
  if (problems.length > 0) await sleep(1000);
  for (const server of [plain, secure]) expect(server.code, server.stderr).toBeUndefined();
  expect(problems).toEqual([]);
  expect((await access(plain.url).fetch(`/${name}/key`, { headers: CLOSE })).status).toBe(200);
  expect((await dnsQuery(plain, `${name}.${ZONE}`, "TXT")).answers).toHaveLength(1);
  for (const server of [plain, secure]) {
    await eventually(async () => expect(await heldBy(server)).toEqual(NOTHING), PATIENCE_MS);
    await server.stop();
    expect(server.stderr).not.toMatch(/internal error|Warning/);
    expect(server.code, server.stderr).toBe(0);
  }
  return tally;
}

async function startServers() {
  const common = {
    DATABASE_URL: await createDatabase(),
    DENSYS_INVITE_TOKEN: INVITE,
    DENSYS_RATE_LIMIT: "off",
    DENSYS_METRICS_PORT: "0",
    DENSYS_RELAY_INNER_HOST: "::1",
  };
  const { cert, key } = await makeCertificate();
  const own = [
    { DENSYS_DNS_ZONE: ZONE, DENSYS_DNS_PORT: "0" },
    { DENSYS_TLS_CERT: cert, DENSYS_TLS_KEY: key },
  ];
  return Promise.all(
    own.map(async (env) => {
      const server = await spawnServer({ ...common, ...env });
      onTestFinished(() => server.stop("SIGKILL"));
      return Object.assign(server, { databaseUrl: common.DATABASE_URL });
    }),
  );
}

/** Makes real calls, whose tokens let the fuzzer be the listener's end of a stream. */
async function relayedStreams({ url, databaseUrl }, owner) {
  const listener = await speak(url, (nonce) => listenRequest(url, owner, nonce));
  await listener.next();
  const [{ port }] = await withSql(databaseUrl, (sql) => sql`select port from relay_processes`);
  const callers = [];
  let turn;
  const call = async () => {
    const caller = await speak(url, (nonce) => dialRequest(url, owner, nonce, owner.name));
    callers.push(caller);
    caller.ws.on("message", (data) => caller.ws.send(data));
    return Promise.race([listener.next(), caller.closed.then(() => {})]);
  };
  return {
    innerPort: port,
    async script(random) {
      turn = Promise.resolve(turn).then(call);
      const token = (await turn)?.value.token ?? Buffer.alloc(24);
      const noise = Array.from({ length: random.below(6) }, () => webSocketNoise(random));
      return [
        upgradeRequest(),
        webSocketFrame(0x82, encodeRequest({ case: "accept", value: token })),
        ...noise,
      ];
    },
    close: () =>
      Promise.all([listener, ...callers].map(({ ws, closed }) => ws.terminate() ?? closed)),
  };
}

const CLOSE = { connection: "close" };
/** The one socket is that which asks for the metrics. The database is behind a Unix socket. */
const NOTHING = { connections: 0, watched: 0, relayed: 0, sockets: 1 };

async function heldBy({ metricsPort }) {
  const text = await (
    await fetch(`http://[::1]:${metricsPort}/metrics`, { headers: CLOSE })
  ).text();
  const read = (series) => Number(text.split(`\n${series} `)[1]?.split("\n")[0]);
  return {
    connections: read("densys_connections"),
    watched: read("densys_watched_names"),
    relayed:
      read("densys_relay_listeners") + read("densys_relay_streams") + read("densys_relay_waiting"),
    sockets: read('nodejs_active_resources{type="TCPSocketWrap"}'),
  };
}

/** The first bytes of a real handshake. */
async function clientHello() {
  const server = createServer().listen(0, "::1");
  await once(server, "listening");
  const client = connectTls(server.address().port, "::1", { ALPNProtocols: ["h2"] });
  const [socket] = await once(server, "connection");
  const [hello] = await once(socket, "data");
  client.destroy();
  socket.destroy();
  server.close();
  return hello;
}

function mutate({ below, bytes }, piece) {
  const at = below(piece.length + 1);
  return concat(piece.subarray(0, at), bytes(below(3)), piece.subarray(at + below(3)));
}

/** Sends the pieces, now and then damaged or cut short, and hangs up. True if anything came back. */
async function converse(random, { port, alpn }, script) {
  const { below, pick } = random;
  const pieces = script.map((piece) => (below(16) ? piece : mutate(random, piece)));
  if (below(3) === 0) {
    const [last] = pieces.splice(below(pieces.length));
    pieces.push(last.subarray(0, pick([0, below(last.length + 1)])));
  }

  const tcp = connect({ port, host: "::1", allowHalfOpen: true, noDelay: true });
  await once(tcp, "connect");
  tcp.on("error", () => {});
  const tls = { secureContext, rejectUnauthorized: false, ALPNProtocols: [alpn] };
  const maxVersion = pick(["TLSv1.2", "TLSv1.3"]);
  const socket = alpn ? connectTls({ ...tls, socket: relay(tcp), maxVersion }) : tcp;
  const event = (...names) =>
    new Promise((happened) => {
      for (const name of names) socket.once(name, happened);
    });
  let answered = false;
  socket.on("error", () => {}).on("data", () => (answered = true));
  const [closed, heard] = [event("end", "close"), event("data", "end", "close")];
  const pause = () => pick([() => sleep(below(4)), () => Promise.race([heard, sleep(30)])])();
  try {
    if (alpn && below(12) === 0) {
      await pause();
      tcp.resetAndDestroy();
      return false;
    }
    if (alpn) await patiently(event("secureConnect", "close"), "the handshake never ended");
    // Many faults need several pieces to arrive in one read.
    const together = pick([1, 2, pieces.length]);
    for (let i = 0; i < pieces.length && socket.writable; i += together) {
      socket.write(Buffer.concat(pieces.slice(i, i + together)));
      if (below(2)) await pause();
    }
    const ending = pick(["reset", "reset", "close", "half-close"]);
    if (ending === "reset" && !tcp.destroyed && !socket.destroyed) tcp.resetAndDestroy();
    if (ending === "half-close") {
      socket.end();
      await patiently(closed, "the server kept a half-closed connection");
    }
    return answered;
  } finally {
    socket.destroy();
    tcp.destroy();
  }
}

/** Keeps TLS from taking over the TCP handle: resetting one that it holds crashes Node's client. */
function relay(tcp) {
  const stream = new Duplex({
    read() {},
    write: (chunk, _encoding, done) => tcp.write(chunk, () => done()),
    final: (done) => tcp.end(() => done()),
  });
  tcp.on("data", (chunk) => stream.push(chunk));
  tcp.on("end", () => stream.push(null)).on("close", () => stream.destroy());
  return stream;
}

function patiently(promise, complaint) {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(complaint)), PATIENCE_MS);
    promise.then(resolve).finally(() => clearTimeout(timer));
  });
}
