// If a test here fails on a new Node, that Node has changed a private part which
// src/server/http/node-internals.ts relies on. The function's comment there says what is at stake.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import net from "node:net";
import { text } from "node:stream/consumers";
import tls from "node:tls";
import { expect, onTestFinished, test, vi } from "vitest";
import {
  allowHalfOpen,
  closeAfter,
  closeWithConnection,
  createHttp2Pair,
  hasStopped,
  isDisconnected,
  keepIdleTimer,
  startRequestTimeouts,
  upgradingOnly,
} from "../../src/server/http/node-internals.js";
import { makeCertificate } from "../support/network.js";
import { FRAME, frame, PREFACE } from "../support/socket-scripts.js";
import { describeWith } from "../support/tools.js";

const GET = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
const eventually = (check) => vi.waitFor(check, { timeout: 10_000, interval: 10 });

/** Both ends of a loopback connection that is handed to `server`, as the listener does it. */
async function connectTo(server) {
  const listener = net.createServer({ allowHalfOpen: true }).listen(0, "127.0.0.1");
  await once(listener, "listening");
  const client = net.connect(listener.address().port, "127.0.0.1").on("error", () => {});
  const [socket] = await once(listener, "connection");
  listener.close();
  onTestFinished(() => {
    client.destroy();
    socket.destroy();
    server.close();
  });
  server.emit("connection", socket);
  return { client, socket };
}

test("allowHalfOpen: a caller that has finished sending is still answered", async () => {
  const server = http.createServer((request, response) =>
    request.socket.once("end", () => setImmediate(() => response.end("late"))),
  );
  allowHalfOpen(server);
  const { client } = await connectTo(server);
  expect(await text(client.end(GET))).toMatch(/late$/);
});

test.each([
  ["/up", "upgrade"],
  ["/", "request"],
])("upgradingOnly: an offer to upgrade %s arrives as the event %s", async (path, event) => {
  const server = http.createServer({ IncomingMessage: upgradingOnly("/up") });
  const events = [];
  for (const name of ["upgrade", "request"]) server.on(name, () => events.push(name));
  const { client } = await connectTo(server);
  client.write(`GET ${path} HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n`);
  await eventually(() => expect(events).toEqual([event]));
});

test("startRequestTimeouts: a server that never listens times out a slow request", async () => {
  const limits = { headersTimeout: 10, requestTimeout: 10, connectionsCheckingInterval: 10 };
  const server = http.createServer(limits);
  const codes = [];
  server.on("clientError", ({ code }) => codes.push(code));
  startRequestTimeouts(server);
  (await connectTo(server)).client.write("GET / HT");
  await eventually(() => expect(codes).toContain("ERR_HTTP_REQUEST_TIMEOUT"));
});

test("keepIdleTimer: the connection's first timer outlasts a request", async () => {
  const server = http.createServer((_request, response) => response.end()).setTimeout(600_000);
  const { client, socket } = await connectTo(server);
  keepIdleTimer(socket);
  client.write(GET);
  await once(client, "data");
  expect(socket.timeout).toBe(600_000);
});

test("closeAfter: the response says that the connection closes", async () => {
  const server = http.createServer((_request, response) => {
    closeAfter(response);
    response.end();
  });
  const { client } = await connectTo(server);
  client.write(GET);
  expect(String(await once(client, "data"))).toContain("Connection: close");
});

test("closeWithConnection: a pipelined response closes when its caller leaves", async () => {
  const open = new Set();
  const server = http.createServer((request, response) => {
    closeWithConnection(request, response);
    open.add(response.on("close", () => open.delete(response)));
  });
  const { client } = await connectTo(server);
  client.write(GET + GET);
  await eventually(() => expect(open.size).toBe(2));
  client.destroy();
  await eventually(() => expect(open.size).toBe(0));
});

test("createHttp2Pair: the request and response work, and have the given socket", async () => {
  const server = http2.createServer();
  const { client, socket } = await connectTo(server);
  const session = http2.connect("http://a", { createConnection: () => client });
  onTestFinished(() => session.on("error", () => {}).destroy());
  const call = session.request({ ":method": "POST", ":path": "/path", "x-sample": "1" });
  call.end("question");
  const [stream, headers, _flags, rawHeaders] = await once(server, "stream");
  const [request, response] = createHttp2Pair(stream, headers, rawHeaders, socket);
  expect(request.url).toBe("/path");
  expect(request.rawHeaders).toContain("x-sample");
  expect(request.socket === socket).toBe(true);
  expect(await text(request)).toBe("question");
  response.end("answer");
  expect(await text(call)).toBe("answer");
});

test("hasStopped: sees a session that a protocol error has ended silently", async () => {
  const server = http2.createServer();
  const opened = once(server, "session");
  const { client } = await connectTo(server);
  const [session] = await opened;
  client.resume().write(PREFACE);
  client.write(frame(FRAME.settings, 0, 0, []));
  await once(session, "remoteSettings");
  expect(hasStopped(session)).toBe(false);
  // Stream 0 cannot carry data. A Node that destroys the session by itself needs no help.
  client.write(frame(FRAME.data, 0, 0, [1]));
  await eventually(() => expect(session.destroyed || hasStopped(session)).toBe(true));
});

describeWith(["openssl"], "TLS", () => {
  test("isDisconnected: sees a reset that Node has not reported", async () => {
    const files = await makeCertificate();
    const [cert, key] = [readFileSync(files.cert), readFileSync(files.key)];
    const server = tls.createServer({ cert, key });
    const { client } = await connectTo(server);
    tls.connect({ socket: client, ca: cert, servername: "localhost" }).on("error", () => {});
    const [socket] = await once(server, "secureConnection");
    socket.on("error", () => {});
    expect(isDisconnected(socket)).toBe(false);
    client.resetAndDestroy();
    // Without returning to the event loop, where Node could notice the reset.
    const deadline = performance.now() + 10_000;
    while (!isDisconnected(socket) && performance.now() < deadline);
    expect(isDisconnected(socket)).toBe(true);
  });
});
