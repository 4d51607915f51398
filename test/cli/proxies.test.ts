import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer, request } from "node:http";
import { connect } from "node:net";
import { dirname } from "node:path";
import { pipeline } from "node:stream";
import { expect, onTestFinished, test } from "vitest";
import { MAX_ANSWER_BYTES } from "../../src/client/index.js";
import { tempDir, tempFile } from "../support/files.js";
import { makeCertificate, withFileAt } from "../support/network.js";
import { CLI, person } from "../support/processes.js";
import { echoedFrom } from "../support/relay.js";
import { INVITE, launch, useServer } from "../support/server.js";
import { describeWith } from "../support/tools.js";

const CREDENTIALS = "carol:s3cr%40t";

async function listening(server) {
  await once(server.listen(0, "::1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  return server.address().port;
}

/** A proxy that wants a password, and takes every request to one port of loopback. */
async function proxyTo(port) {
  const asked = [];
  const admits = ({ method, url, headers }) =>
    asked.push(`${method} ${url}`) &&
    headers["proxy-authorization"] === `Basic ${btoa(decodeURIComponent(CREDENTIALS))}`;
  const proxy = createServer((incoming, response) => {
    if (!admits(incoming)) return response.writeHead(407).end();
    const { method, headers, url } = incoming;
    const options = { host: "::1", port, method, headers, path: new URL(url).pathname };
    const relay = (answer) =>
      pipeline(answer, response.writeHead(answer.statusCode, answer.headers), () => {});
    pipeline(incoming, request(options, relay), () => {});
  }).on("connect", (incoming, socket) => {
    if (!admits(incoming)) return socket.end("HTTP/1.1 407 No\r\n\r\n");
    socket.write("HTTP/1.1 200 OK\r\n\r\n");
    pipeline(socket, connect(port, "::1"), socket, () => {});
  });
  return { asked, url: `http://${CREDENTIALS}@[::1]:${await listening(proxy)}` };
}

describeWith(["openssl", "mounts"], "a server with a private CA", () => {
  let cert;
  const server = useServer(async () => {
    const made = await makeCertificate("private", ["densys.test"]);
    cert = made.cert;
    return { tlsCert: cert, tlsKey: made.key };
  });
  const env = { DENSYS_INVITE_TOKEN: INVITE, SSL_CERT_FILE: "", SSL_CERT_DIR: "" };

  test("is trusted through the system's store or its variables, and else gets a hint", async () => {
    const densys = person(server, { env });
    await densys(["provision", "nas"], "", { SSL_CERT_FILE: cert });
    await densys(["announce", "nas"], "", { SSL_CERT_DIR: `${tempDir()}:${dirname(cert)}` });
    const store = dirname(tempFile(readFileSync(cert), "ca-certificates.crt"));
    await person(server, { env, command: [...withFileAt("/etc/ssl/certs", store), ...CLI] })([
      "address",
      "nas",
    ]);
    for (const { code, stderr } of await Promise.all([
      densys.try(["resolve", "nas"]),
      densys.try(["announce", "nas"]),
      densys.try(["audit"]),
    ])) {
      expect([code, stderr]).toEqual([5, expect.stringMatching(/not trusted.*system's store/)]);
    }
  });

  test("is reached through HTTPS_PROXY, whose password is never shown", async () => {
    const proxy = await proxyTo(server.port);
    const proxied = { ...env, SSL_CERT_FILE: cert, HTTPS_PROXY: proxy.url };
    await person(server, { env: proxied })(["provision", "direct"]);
    expect(proxy.asked).toEqual([]);
    const densys = person({ url: "https://densys.test" }, { env: proxied });
    await densys(["provision", "proxied"]);
    await densys(["audit"]);
    expect([...new Set(proxy.asked)]).toEqual(["CONNECT densys.test:443"]);
    const https_proxy = proxy.url.replace("s3cr", "s3cr3");
    const { code, stderr } = await densys.try(["resolve", "proxied"], "", { https_proxy });
    expect([code, stderr]).toEqual([5, expect.stringMatching(/407; check .* in https_proxy/)]);
    expect(stderr).not.toMatch(/carol|s3cr/);
  });

  test("has a relay that knows itself by its certificate, and is reached in the same ways", async () => {
    const plain = await launch({ databaseUrl: server.databaseUrl });
    onTestFinished(() => plain.stop());
    const [owner, proxy] = [await plain.provision(), await proxyTo(server.port)];
    const proxied = { ...env, SSL_CERT_FILE: cert, HTTPS_PROXY: proxy.url };
    const wrong = { ...proxied, HTTPS_PROXY: proxy.url.replace("s3cr", "s3cr3") };
    const [tunnelled, refused, untrusted] = await Promise.all([
      echoedFrom("https://densys.test", owner, proxied),
      echoedFrom("https://densys.test", owner, wrong),
      echoedFrom(server.url, owner, env),
    ]);
    expect(tunnelled).toEqual({ echoed: 3_000_000, seenAs: expect.anything() });
    expect([...new Set(proxy.asked)]).toEqual(["CONNECT densys.test:443"]);
    expect(refused.failure).toMatch(/^unreachable: .*407; check .* in HTTPS_PROXY/);
    expect(refused.failure).not.toMatch(/carol|s3cr/);
    expect(untrusted.failure).toMatch(/^unreachable: .*not trusted.*system's store/);
  });
});

test("an answer through HTTP_PROXY is bounded like any other", async () => {
  const flood = createServer((_, response) =>
    response.setHeader("content-type", "application/proto").end(Buffer.alloc(MAX_ANSWER_BYTES + 1)),
  );
  const proxy = await proxyTo(await listening(flood));
  const densys = person({ url: "http://densys.test" }, { env: { HTTP_PROXY: proxy.url } });
  expect((await densys.try(["resolve", "bob"])).stderr).toContain(`over ${MAX_ANSWER_BYTES} bytes`);
  expect(proxy.asked[0]).toMatch(/^POST http:\/\/densys.test\//);
});
