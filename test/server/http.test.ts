import { once } from "node:events";
import { connect as connectHttp2 } from "node:http2";
import { connect } from "node:net";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { PhonebookService } from "../../src/client/index.js";
import { concat, repoPath } from "../support/files.js";
import { bareSign, rest } from "../support/interfaces.js";
import { eventually, succeed } from "../support/processes.js";
import { launch, useServer } from "../support/server.js";
import { envelope, REFLECTION } from "../support/socket-scripts.js";
import { describeWith } from "../support/tools.js";

const server = useServer();
const RPC = "/densys.v1.PhonebookService";

/** Writes bytes to a socket of its own; `received` grows as the server answers. */
function raw(...parts) {
  const socket = connect(server.port, "::1").on("error", () => {});
  const exchange = {
    socket,
    received: "",
    closed: new Promise((done) => socket.on("close", done)),
  };
  socket.on("data", (chunk) => {
    exchange.received += chunk.toString("latin1");
  });
  socket.write(concat(...parts));
  return exchange;
}

async function statusOf(...parts) {
  const exchange = raw(...parts);
  await eventually(() => expect(exchange.received).toContain("\r\n"));
  exchange.socket.destroy();
  return Number(exchange.received.split(" ")[1]);
}

describe("REST", () => {
  test("a file comes with its headers, and an ETag that follows the content", async () => {
    const { name, identity, key } = await server.provision();
    const { headers } = await server.fetch(`/${name}/key?ignored`);
    expect(Object.fromEntries(headers)).toMatchObject({
      "content-type": "application/octet-stream",
      "x-content-type-options": "nosniff",
      "cache-control": "no-cache",
      "access-control-allow-origin": "*",
    });
    const head = await server.fetch(`/${name}/key`, { method: "HEAD" });
    expect([head.headers.get("content-length"), await head.text()]).toEqual(["32", ""]);
    const again = () =>
      server.fetch(`/${name}/key`, {
        headers: { "if-none-match": `"x", W/${headers.get("etag")}` },
      });
    expect((await again()).status).toBe(304);
    await rest(server.url).put(name, "key", concat(key, "x"), identity);
    expect((await again()).status).toBe(200);
  });

  test.each(["healthz", "prov.html", "pks", "key", "densys.v1.PhonebookService", "NULL"])(
    "%s is not reserved",
    async (name) => {
      const { key } = await server.provision(name);
      expect((await rest(server.url).get(name, "key")).content).toEqual(key);
    },
  );

  test.each([
    ["GET /healthz", 200],
    ["GET /readyz", 200],
    ["PUT /a/key", 405],
    ["POST /healthz", 405],
    ["GET /a/other", 404],
    ["GET /a/b/key", 404],
    ["GET /a/key/", 404],
    ["GET /metrics", 404],
    ["GET /../package.json", 404],
    ["GET //key", 400],
    ["GET /%2e%2e/key", 400],
    ["GET /100%/key", 400],
    ["GET /%ff/key", 400],
    ["GET /%ed%a0%80/key", 400],
    ["GET /a%00/key", 400],
    ["OPTIONS *", 404],
    [`GET /${"a".repeat(17_000)}/key`, 431],
  ])("%s is a %i", async (line, status) => {
    expect(await statusOf(`${line} HTTP/1.1\r\nHost: x\r\n\r\n`)).toBe(status);
  });

  test("a name may be unescaped UTF-8, and the target may be absolute", async () => {
    await server.provision("Þrændalög+1");
    expect(await statusOf("GET /Þrændalög+1/key HTTP/1.0\r\n\r\n")).toBe(200);
    expect(
      await statusOf("GET http://x/%C3%9Er%C3%A6ndal%C3%B6g+1/key HTTP/1.1\r\nHost: x\r\n\r\n"),
    ).toBe(200);
  });
});

describe.each(["/a/key", "/a/pki", `${RPC}/Put`])("an oversized body for %s", (path) => {
  const head = `POST ${path} HTTP/1.1\r\nHost: x\r\nContent-Type: application/proto\r\n`;
  const status = path.startsWith(RPC) ? 429 : 413;

  test("is refused on its announced length, and not invited", async () => {
    expect(await statusOf(head, "Content-Length: 1000000000\r\n\r\n")).toBe(status);
    expect(await statusOf(head, "Content-Length: 1000000000\r\nExpect: 100-continue\r\n\r\n")).toBe(
      status,
    );
  });

  test("is refused before it ends when it announces none, and then cut off", async () => {
    const exchange = raw(
      head,
      "Transfer-Encoding: chunked\r\n\r\n",
      "ffffff\r\n",
      Buffer.alloc(200_000),
    );
    await exchange.closed;
    expect(exchange.received).toContain(`HTTP/1.1 ${status}`);
  });
});

test.each([
  ...["gzip", "GZIP", "x-gzip", "*", "br, gzip;q=0.001", "identity;q=0.5, gzip", "*;q=0, gzip"].map(
    (header) => [header, true],
  ),
  ...[
    "",
    "br",
    "gzip;q=0",
    "gzip; q=0",
    "gzip ;Q=0.000 , br",
    "*;q=0",
    "*, gzip;q=0",
    "gzip;q=0.5, identity",
    "not-gzip",
  ].map((header) => [header, false]),
])("with Accept-Encoding: %s, a page is compressed: %s", async (header, compressed) => {
  const { headers } = await server.fetch("/", { headers: { "accept-encoding": header } });
  expect(headers.get("content-encoding")).toBe(compressed ? "gzip" : null);
});

test("a message is measured after decompression", async () => {
  const body = gzipSync(JSON.stringify({ name: "x".repeat(20_000_000) }));
  const response = await server.fetch(`${RPC}/Get`, {
    method: "POST",
    body,
    headers: { "content-type": "application/json", "content-encoding": "gzip" },
  });
  expect(await response.json()).toMatchObject({
    code: "resource_exhausted",
    message: expect.stringContaining("131072"),
  });
});

test("reads work as HTTP GET, and writes do not", async () => {
  const { name, key } = await server.provision();
  const query = new URLSearchParams({
    encoding: "json",
    message: JSON.stringify({ name, file: "FILE_KEY" }),
  });
  expect(await (await server.fetch(`${RPC}/Get?${query}`)).json()).toMatchObject({
    content: key.toString("base64"),
  });
  expect((await server.fetch(`${RPC}/Delete?${query}`)).status).toBe(405);
});

test("no request causes a 500", { tags: "slow" }, async () => {
  const { name } = await server.provision();
  const field = fc.constantFrom(
    "name",
    "file",
    "content",
    "key",
    "scheme",
    "captcha",
    "bareSignature",
    "boundSignature",
    "lookups",
    "names",
    "afterRevision",
  );
  const value = fc.oneof(
    fc.jsonValue({ maxDepth: 1 }),
    fc.constantFrom(name, "FILE_PKI", "FILE_KEY", 9, "AAAA", "\ud800", "18446744073709551615", {}, [
      {},
    ]),
  );
  const request = fc.record({
    path: fc.constantFrom(
      ...PhonebookService.methods.map((method) => `${RPC}/${method.name}`),
      `/${name}/key`,
      `/${name}/pki`,
      `/${name}/gua`,
      "/pks/lookup",
    ),
    method: fc.constantFrom("POST", "POST", "POST", "DELETE", "GET"),
    type: fc.constantFrom("json", "json", "proto", "connect+proto", "grpc-web+proto", "grpc"),
    encoding: fc.constantFrom("identity", "identity", "identity", "gzip"),
    body: fc.oneof(
      fc.uint8Array({ maxLength: 200 }),
      fc.dictionary(field, value).map(JSON.stringify),
    ),
  });
  await fc.assert(
    fc.asyncProperty(request, async ({ path, method, type, encoding, body }) => {
      const headers = { "content-type": `application/${type}`, "content-encoding": encoding };
      const query = new URLSearchParams({
        op: "get",
        search: body,
        encoding: type,
        message: body,
        base64: 1,
      });
      const response = await (method === "GET"
        ? server.fetch(`${path}?${query}`)
        : server.fetch(path, { method, headers, body }));
      expect(response.status, await response.text()).toBeLessThan(500);
    }),
    { numRuns: 1500 },
  );
  for (const head of ["HTTP/1.0", "HTTP/1.1\r\nHost: a b"])
    expect(await statusOf(`GET ${RPC}/GetChallenge?encoding=json&message={} ${head}\r\n\r\n`)).toBe(
      200,
    );
  for (const junk of ["PRI * nonsense", "\x16\x03\x01\0\0", "G"]) {
    const { socket, closed } = raw(junk);
    socket.end();
    await closed;
  }
  expect((await server.fetch("/healthz")).status).toBe(200);
});

test("HTTP/2 serves REST too, and states its limits", async () => {
  const { name, identity } = await server.provision();
  const session = connectHttp2(server.url);
  onTestFinished(() => session.destroy());
  const send = async (method, body) => {
    const stream = session
      .request({ ":method": method, ":path": `/${name}/gua` }, { endStream: !body })
      .resume();
    if (body) stream.end(body);
    return (await once(stream, "response"))[0][":status"];
  };
  expect(await send("POST", concat(bareSign(identity, "::1"), "::1"))).toBe(202);
  expect([
    await send("GET"),
    await send("HEAD"),
    await send("POST", Buffer.alloc(1e6)),
    await send("GET"),
  ]).toEqual([200, 200, 413, 200]);
  expect(session.remoteSettings).toMatchObject({
    maxConcurrentStreams: 128,
    maxHeaderListSize: 16_384,
  });
});

test("connections that say nothing, or never finish a request, are closed, but not reflection", {
  tags: "slow",
}, async () => {
  const session = connectHttp2(server.url);
  onTestFinished(() => session.destroy());
  const [talked, silent] = [REFLECTION, REFLECTION.replace("v1", "v1alpha")].map((path) =>
    session.request({ ":method": "POST", ":path": path, "content-type": "application/grpc+json" }),
  );
  const listServices = async (reflection) => {
    expect(reflection.closed).toBe(false);
    reflection.write(envelope('{"listServices":""}'));
    let received = "";
    reflection.on("data", (chunk) => (received += chunk));
    await eventually(() => expect(received).toContain("PhonebookService"));
  };
  await listServices(talked);
  const stream = session
    .request({ ":method": "POST", ":path": "/a/key" })
    .on("error", () => {})
    .resume();
  const slow = [
    raw(""),
    raw("GET / HTTP/1.1\r\nHost"),
    raw("POST /a/key HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n\r\n1"),
  ];
  await Promise.all([once(stream, "close"), ...slow.map(({ closed }) => closed)]);
  expect(slow.map(({ received }) => received.slice(9, 12))).toEqual(["", "408", "408"]);
  await listServices(talked);
  await listServices(silent);
});

describe("X-Forwarded-For", () => {
  async function seenAs(on, forwarded) {
    const { name, identity } = await on.provision();
    const body = concat(bareSign(identity, "2001:db8::7"), "2001:db8::7");
    return (
      await on.fetch(`/${name}/gua`, {
        method: "POST",
        body,
        headers: { "x-forwarded-for": forwarded },
      })
    ).text();
  }

  test("is ignored by default", async () => {
    expect(await seenAs(server, "2001:db8::7")).toContain("came from ::1");
  });

  test("is read from the right, past the listed proxies only", async () => {
    const proxied = await launch({ trustedProxies: ["::1/128", "10.0.0.0/8"], host: ["::"] });
    onTestFinished(() => proxied.stop());
    expect(await seenAs(proxied, "2001:DB8:0::7")).toContain("accepted");
    expect(await seenAs(proxied, "2001:db8::9, [2001:db8::7]:443, 10.1.1.1:80")).toContain(
      "accepted",
    );
    expect(await seenAs(proxied, "2001:db8::7, 2001:db8::9")).toContain("came from 2001:db8::9");
    expect(await seenAs(proxied, "2001:db8::7, 192.0.2.9")).toContain("over IPv4, from 192.0.2.9");
    expect(await seenAs(proxied, "2001:db8::7, unknown")).toContain("not an address");
    const direct = {
      ...proxied,
      fetch: (path, init) => fetch(`http://127.0.0.1:${proxied.port}${path}`, init),
    };
    expect(await seenAs(direct, "2001:db8::7")).toContain("over IPv4, from 127.0.0.1");
  });
});

test.each(["grpc-v1", "grpc-v1alpha"])(
  "buf curl lists and calls methods through %s reflection",
  async (protocol) => {
    const { name, key } = await server.provision();
    const curl = [
      repoPath("node_modules/.bin/buf"),
      "curl",
      "--http2-prior-knowledge",
      "--protocol=grpc",
      `--reflect-protocol=${protocol}`,
    ];
    expect((await succeed([...curl, "--list-methods", server.url])).stdout).toContain(
      "densys.v1.PhonebookService/Provision",
    );
    const { stdout } = await succeed([
      ...curl,
      "-d",
      JSON.stringify({ name }),
      `${server.url}${RPC}/GetRecord`,
    ]);
    expect(JSON.parse(stdout).record.key.content).toBe(key.toString("base64"));
  },
);

describeWith(["curl"], "curl", () => {
  test.each(["--http1.0", "--http1.1", "--http2", "--http2-prior-knowledge"])(
    "reads a file with %s on both families",
    async (version) => {
      const { name, key } = await server.provision();
      for (const host of ["127.0.0.1", "[::1]"]) {
        expect(
          (await succeed(["curl", "-sf", version, `http://${host}:${server.port}/${name}/key`]))
            .bytes,
        ).toEqual(key);
      }
    },
  );
});
