// @module-tag slow
import { cpSync } from "node:fs";
import { join } from "node:path";
import { Code, createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { Health } from "../../gen/grpc/health/v1/health_pb.js";
import { PhonebookService } from "../../src/client/index.js";
import { MAX_WATCHES_PER_ADDRESS } from "../../src/phonebook/limits/capacity.js";
import { examplesIn } from "../support/docs.js";
import { repoPath, tempDir } from "../support/files.js";
import { shutOut } from "../support/outage.js";
import { eventually, start, succeed } from "../support/processes.js";
import { failureOf, INVITE, launch, useServer } from "../support/server.js";
import { describeWith, PYTHON } from "../support/tools.js";

const server = useServer();

async function ownServer(settings) {
  const own = await launch(settings);
  onTestFinished(() => own.stop());
  return own;
}

describeWith(["grpc", "python"], "gRPC's Python client", () => {
  let cwd;
  beforeAll(async () => {
    cwd = tempDir();
    cpSync(repoPath("proto"), join(cwd, "proto"), { recursive: true });
    const [generate] = examplesIn("docs/python.md", "sh example");
    const health = generate
      .replace("-I proto", "-I proto/grpc/health/v1")
      .replace("densys/", "grpc/health/");
    await succeed(["bash", "-ec", generate + health], { cwd });
  });

  function open({ port }, ...args) {
    const script = repoPath("test/server/grpc-call.py");
    const running = start([PYTHON, script, `[::1]:${port}`, ...args], { env: { PYTHONPATH: cwd } });
    onTestFinished(() => running.stop());
    return running;
  }
  const call = async (...args) => {
    const { stdout, stderr } = await open(...args).ended;
    return stdout.trim() || stderr;
  };

  test("provisions, reads and watches as docs/python.md shows", async () => {
    const [example] = examplesIn("docs/python.md", "python example");
    const program = example.replace("localhost:8080", `localhost:${server.port}`);
    const env = { DENSYS_INVITE_TOKEN: INVITE };
    expect((await succeed([PYTHON, "-c", program], { cwd, env })).stdout).toBe(
      "the key is ours: True\nwatching from revision 1\nrevision 2 says firmware 1.3\nNOT_FOUND\n",
    );
  });

  test("finds the server and each of its services healthy, and no other", async () => {
    expect(await call(server, "Check")).toBe("SERVING");
    expect(await call(server, "Check", "densys.v1.PhonebookService")).toBe("SERVING");
    expect(await call(server, "Check", "other")).toMatch(/^NOT_FOUND: there is no such service/);
    expect((await call(server, "List")).split("\n")).toEqual([
      "=SERVING",
      "densys.v1.LogService=SERVING",
      "densys.v1.PhonebookService=SERVING",
      "grpc.health.v1.Health=SERVING",
      "grpc.reflection.v1.ServerReflection=SERVING",
    ]);
  });

  test("sees health follow the database, and then the stop", async () => {
    const own = await ownServer();
    const [watch, unknown] = [open(own, "Watch"), open(own, "Watch", "other")];
    const sees = (text) => eventually(() => expect(watch.stdout).toMatch(text));
    await sees(/^SERVING\n/);
    const letIn = await shutOut(own);
    await sees(/NOT_SERVING\n$/);
    expect(await call(own, "Check")).toBe("NOT_SERVING");
    await letIn();
    await sees(/NOT_SERVING\nSERVING\n/);
    await eventually(() => expect(unknown.stdout).toMatch(/^(SERVICE_UNKNOWN\n)+$/));
    expect(unknown.code).toBeUndefined();

    own.phonebook.beginStopping();
    expect((await watch.ended).stdout).toMatch(
      /\nSERVING\nNOT_SERVING\nUNAVAILABLE: the server is stopping/,
    );
    expect((await unknown.ended).stdout).toContain("UNAVAILABLE");
    expect(await call(own, "Check")).toBe("NOT_SERVING");
    expect((await own.fetch("/readyz")).status).toBe(503);
  });

  test.each(["/densys.v1.PhonebookService/Nothing", "/other.Service/Get", "/Bare/Get"])(
    "is told that %s is unimplemented",
    async (path) => {
      expect(await call(server, path)).toMatch(/^UNIMPLEMENTED: this server has no such method/);
    },
  );

  test("has its probes charged as /readyz is, and apart from wrong calls", async () => {
    const own = await ownServer({ rateLimit: "on" });
    own.phonebook.arrivals.owe("others", "::1", 1e6);
    expect(await call(own, "/other.Service/Get")).toMatch(/^RESOURCE_EXHAUSTED: too many/);
    expect(await call(own, "Check")).toBe("SERVING");
    own.phonebook.arrivals.owe("probes", "::1", 1e6);
    for (const method of ["Check", "List", "Watch"])
      expect(await call(own, method)).toMatch(/^RESOURCE_EXHAUSTED: too many probes/);
  });
});

test("health watches count among an address's watches until they end", async () => {
  const own = await ownServer({ rateLimit: "on" });
  const health = createClient(
    Health,
    createConnectTransport({ baseUrl: own.url, httpVersion: "1.1" }),
  );
  const leaving = new AbortController();
  const first = (signal) => health.watch({}, { signal })[Symbol.asyncIterator]().next();
  for (let open = 1; open < MAX_WATCHES_PER_ADDRESS; open++) await first();
  await first(leaving.signal);
  expect((await failureOf(first())).code).toBe(Code.ResourceExhausted);
  leaving.abort();
  await eventually(() => first());
});

test("reflection lists the health service", async () => {
  const list = ["curl", "--http2-prior-knowledge", "--list-methods", server.url];
  const { stdout } = await succeed([repoPath("node_modules/.bin/buf"), ...list]);
  expect(stdout.match(/(?<=grpc.health.v1.Health\/)\w+/g)).toEqual(["Check", "List", "Watch"]);
});

test.each([
  ["Connect", createConnectTransport, {}],
  ["Connect's GET", createConnectTransport, { useHttpGet: true }],
  ["gRPC-Web", createGrpcWebTransport, {}],
])("an unknown method is unimplemented in the form of %s", async (_name, create, options) => {
  const transport = create({ baseUrl: server.url, httpVersion: "1.1", ...options });
  const methods = PhonebookService.methods.map((method) => ({ ...method, name: "Nothing" }));
  const client = createClient({ ...PhonebookService, methods }, transport);
  for (const call of [client.get({}), client.watch({})[Symbol.asyncIterator]().next()].map(
    failureOf,
  )) {
    expect(await call).toMatchObject({
      code: Code.Unimplemented,
      rawMessage: expect.stringContaining("no such method"),
    });
  }
});

test("a browser may ask for an unknown method, and a mistyped REST path stays a 404", async () => {
  expect((await server.fetch("/other.Service/Get", { method: "OPTIONS" })).status).toBe(204);
  const json = { method: "POST", headers: { "content-type": "application/json" }, body: "{}" };
  expect((await server.fetch("/example.org/kye", json)).status).toBe(404);
  expect((await server.fetch("/other.Service/Get")).status).toBe(404);
});
