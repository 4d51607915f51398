import { once } from "node:events";
import { createServer } from "node:http";
import net from "node:net";
import { expect, onTestFinished, test, vi } from "vitest";
import { Identity } from "../../src/client/index.js";
import { doctor } from "../../src/peer/index.js";
import { freePort } from "../support/processes.js";
import { launch, useServer } from "../support/server.js";

const server = useServer();

async function problemsOf(options) {
  const { ok, findings } = await doctor(options);
  const problems = findings.filter(({ status }) => status === "problem");
  expect(ok).toBe(problems.length === 0);
  return problems.map(({ check, message }) => `${check}: ${message}`).join("\n");
}

test("finds a wrong clock, and a server that takes no WebSocket", async () => {
  const plain = createServer((_request, response) =>
    response.setHeader("date", new Date(Date.now() + 3_600_000).toUTCString()).end(),
  );
  await once(plain.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void plain.close());
  expect(await problemsOf({ server: `http://127.0.0.1:${plain.address().port}` })).toMatch(
    /^clock: 60 minutes behind.*\nrelay: .*has no relay.*$/,
  );
});

test("blames the relay, and not the keys, for a URL that the relay does not know", async () => {
  const other = await launch({ relayOrigins: ["https://b.example"] });
  onTestFinished(() => other.stop());
  const tunnel = net.createServer((near) => {
    const far = net.connect(Number(new URL(other.url).port), "::1");
    for (const socket of [near, far]) socket.on("error", () => {});
    near.pipe(far).pipe(near);
  });
  await once(tunnel.listen(0, "::1"), "listening");
  onTestFinished(() => void tunnel.close());
  const { name: as, identity: owner } = await other.provision();
  expect(await problemsOf({ server: `http://[::1]:${tunnel.address().port}`, as, owner })).toMatch(
    /^relay: .*DENSYS_PUBLIC_URL.*$/,
  );
});

test("gives one problem for a server that is away, a wrong key or a malformed proxy", async () => {
  const away = `http://127.0.0.1:${await freePort()}`;
  expect(await problemsOf({ server: away, peer: "desk" })).toMatch(/^server: .*ECONNREFUSED.*$/);
  const { name: as, identity } = await server.provision();
  await server.catchUp();
  const { findings } = await doctor({ server: server.url, as, owner: identity });
  expect(findings.map(({ check, status }) => `${check} ${status}`).join()).toBe(
    "proxy ok,ipv6 ok,ipv4 note,server ok,clock ok,relay ok,nat ok,name ok",
  );
  expect(await problemsOf({ server: server.url, as, owner: Identity.generate() })).toMatch(
    /^name: .*$/,
  );
  vi.stubEnv("https_proxy", "socks5://localhost:1");
  onTestFinished(() => vi.unstubAllEnvs());
  expect(await problemsOf({ server: "https://densys.invalid" })).toMatch(/^proxy: https_proxy .*$/);
});
