import { once } from "node:events";
import { request as httpRequest } from "node:http";
import { connect, constants } from "node:http2";
import { gzipSync } from "node:zlib";
import { create, toBinary, toJsonString } from "@bufbuild/protobuf";
import { createClient } from "@connectrpc/connect";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import {
  createGrpcTransport,
  Http2SessionManager,
  universalRequestFromNodeRequest,
} from "@connectrpc/connect-node";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { LogService } from "../../gen/densys/v1/log_pb.js";
import { PhonebookService } from "../../gen/densys/v1/phonebook_pb.js";
import { Health } from "../../gen/grpc/health/v1/health_pb.js";
import { Arrivals } from "../../src/phonebook/limits/arrivals.js";
import { refuseAfterPause } from "../../src/phonebook/limits/gate.js";
import { createSignature, publicKeyOf } from "../../src/protocol/base/eddsa.js";
import { MAX_BATCH } from "../../src/protocol/base/limits.js";
import { MAX_RPC_MESSAGE_BYTES } from "../../src/server/base/limits.js";
import { Telemetry } from "../../src/server/base/telemetry.js";
import { randomFrom, SEED } from "../support/random.js";
import { useServer } from "../support/server.js";

// Each call is made twice: as it is, and with a query that means nothing, which leaves it to
// Connect. Every call that Connect gets passes through the function that is watched here.
vi.mock("@connectrpc/connect-node", async (original) => {
  const module = await original();
  return {
    ...module,
    universalRequestFromNodeRequest: vi.fn(module.universalRequestFromNodeRequest),
  };
});
const reachedConnect = vi.mocked(universalRequestFromNodeRequest);
const charge = vi.spyOn(Arrivals.prototype, "charge");
const owe = vi.spyOn(Arrivals.prototype, "owe");
const finished = vi.spyOn(Telemetry.prototype, "finished");

const server = useServer({ trustedProxies: ["::1"] });
const { get, getRecord, batchGet, put } = PhonebookService.method;
const UNARY = [PhonebookService, LogService, Health]
  .flatMap(({ methods }) => methods)
  .filter(({ methodKind }) => methodKind === "unary");
const WAYS = [
  { type: "application/proto", version: 1 },
  { type: "application/json", version: 1 },
  { type: "application/proto", version: 2 },
  { type: "application/json; charset=utf-8", version: 2 },
  { type: "application/grpc", version: 2 },
  { type: "application/grpc+json", version: 2 },
];

const pathOf = ({ parent, name }) => `/${parent.typeName}/${name}`;
const isGrpc = ({ type }) => type.includes("grpc");
const framed = (way, bytes) => Buffer.from(isGrpc(way) ? encodeEnvelope(0, bytes) : bytes);

function encode({ type }, { input }, fields) {
  const message = create(input, fields);
  return Buffer.from(
    type.includes("json") ? toJsonString(input, message) : toBinary(input, message),
  );
}

/** Starts a call, and gives the stream for its body and a promise of all that comes back. */
function open({ type, version }, path, more) {
  const headers = { "content-type": type, ...more };
  const collect = async (status, { date: _, ...rest }, body, trailers) => ({
    status,
    headers: Object.fromEntries(Object.entries(rest)),
    body: Buffer.concat(await body.toArray()).toString("latin1"),
    trailers: Object.fromEntries(Object.entries(trailers())),
  });
  if (version === 1) {
    const stream = httpRequest(server.url + path, { method: "POST", headers });
    const answer = once(stream, "response").then(([response]) =>
      collect(response.statusCode, response.headers, response, () => response.trailers),
    );
    return { stream: stream.on("error", () => {}), answer };
  }
  const stream = session().request({ ":method": "POST", ":path": path, ...headers });
  let trailers = {};
  stream.on("trailers", (sent) => (trailers = sent)).on("error", () => {});
  const body = stream.compose(async function* (chunks) {
    yield* chunks;
  });
  body.on("error", () => {});
  const answer = once(stream, "response").then(([got]) =>
    collect(got[":status"], got, body, () => trailers),
  );
  return { stream, answer };
}

let shared;
function session() {
  if (!shared) {
    shared = connect(server.url);
    onTestFinished(() => {
      shared.destroy();
      shared = undefined;
    });
  }
  return shared;
}

/** What the caller sees, what it is charged, and what the metrics and the log are told. */
async function observe(way, path, parts, headers, prepare) {
  for (const spy of [reachedConnect, charge, owe, finished]) spy.mockClear();
  prepare?.();
  const { stream, answer } = open(way, path, headers);
  for (const part of parts.slice(0, -1)) await new Promise((done) => stream.write(part, done));
  stream.end(parts.at(-1));
  const seen = {
    ...(await answer),
    charges: [...charge.mock.calls],
    debts: [...owe.mock.calls],
    counted: finished.mock.calls.map(([via, operation, , error]) => [
      via,
      operation,
      error?.reason,
    ]),
  };
  return { seen, isShort: reachedConnect.mock.calls.length === 0 };
}

/** Holds the two paths equal. `isShort` is whether the short path is to answer, if that is known. */
async function compare(way, method, body, { headers, isShort, prepare } = {}) {
  const parts = [body].flat();
  const plain = await observe(way, pathOf(method), parts, headers, prepare);
  const general = await observe(way, `${pathOf(method)}?long`, parts, headers, prepare);
  const label = JSON.stringify([method.name, headers, parts[0].toString("hex", 0, 60)]);
  expect(general.isShort).toBe(false);
  expect(plain.seen, label).toEqual(general.seen);
  if (isShort !== undefined) expect(plain.isShort, label).toBe(isShort);
  return plain.seen;
}

const succeeded = ({ status, trailers }) =>
  status === 200 && (trailers["grpc-status"] ?? "0") === "0";
const textOf = ({ body, trailers }) => body + decodeURIComponent(trailers["grpc-message"] ?? "");

/** A message of this very length, made up with a field or a space that means nothing. */
function padded(way, message, length) {
  if (way.type.includes("json")) return Buffer.from(message.toString().padEnd(length));
  const size = length - message.length - 4;
  const head = [0x7a, (size & 127) | 128, ((size >> 7) & 127) | 128, size >> 14];
  return Buffer.concat([message, Buffer.from(head), Buffer.alloc(size)]);
}

let provisioned;
async function someName() {
  provisioned ??= server.provision();
  return (await provisioned).name;
}

describe.each(WAYS)("$type over HTTP/$version", (way) => {
  const bodyOf = (method, fields) => framed(way, encode(way, method, fields));
  const lookup = async () => ({ name: await someName(), file: 1 });

  test("every unary method takes the short path, and answers as Connect does", async () => {
    const name = await someName();
    const lookups = [name, "nobody", "zoë %"].map((name) => ({ name, file: 1 }));
    const answered = [];
    for (const method of UNARY) {
      // No two challenges are the same.
      if (method.name === "GetChallenge") {
        const { seen, isShort } = await observe(way, pathOf(method), [bodyOf(method, {})]);
        expect([succeeded(seen), isShort]).toEqual([true, true]);
        continue;
      }
      await compare(way, method, bodyOf(method, { service: "none" }), { isShort: true });
      const body = bodyOf(method, { name, file: 1, names: [name], lookups });
      const both = () => compare(way, method, body, { isShort: true });
      // The log may publish an epoch between the two calls.
      const seen = await (method.parent === LogService ? vi.waitFor(both, 10_000) : both());
      if (succeeded(seen)) answered.push(method.name);
    }
    expect(answered).toEqual(expect.arrayContaining(["Get", "BatchGet", "GetRecord", "Check"]));
  });

  test("a write is stored, and answered as its repetition through Connect is", async () => {
    const seed = randomFrom(SEED).bytes(32);
    const { name } = await server.provision(undefined, publicKeyOf("ed25519", seed));
    const content = Buffer.from("::1");
    const signature = createSignature("ed25519", seed, content);
    const authorization = { case: "bareSignature", value: signature };
    const body = bodyOf(put, { name, file: 3, content, authorization });
    expect(succeeded(await compare(way, put, body, { isShort: true }))).toBe(true);
    expect(await (await server.fetch(`/${name}/gua`)).text()).toBe("::1");
  });

  test("headers are judged alike", async () => {
    const [timeout, encoding] = isGrpc(way)
      ? ["grpc-timeout", "grpc-encoding"]
      : ["connect-timeout-ms", "content-encoding"];
    const timeouts = isGrpc(way) ? ["0n", "1n", "14999871u", "99999999H"] : ["0", "9999999999"];
    const plain = [
      ...timeouts.map((value) => ({ [timeout]: value })),
      ...["gzip", "snappy, br,gzip", "identity", ""].map((value) => ({
        "grpc-accept-encoding": value,
        "accept-encoding": value,
      })),
      ...["1", "2"].map((value) => ({ "connect-protocol-version": value })),
      ...["192.0.2.7", "not an address"].map((value) => ({ "x-forwarded-for": value })),
      { [encoding]: "identity", te: "trailers", origin: "https://a.example" },
      { "content-type": way.type.toUpperCase() },
    ];
    const odd = [
      ...["", "-1", "1.5S", "99999999999"].map((value) => ({ [timeout]: value })),
      ...["gzip", "snappy", ""].map((value) => ({ [encoding]: value })),
      ...["", "text/plain", "application/connect+proto", "application/grpc-web"].map((value) => ({
        "content-type": value,
      })),
      { expect: "100-continue" },
    ];
    const body = bodyOf(get, await lookup());
    for (const headers of plain) await compare(way, get, body, { headers, isShort: true });
    for (const headers of odd) {
      const isShort = way.version === 1 && "expect" in headers;
      await compare(way, get, body, { headers, isShort });
    }
  });

  test("sizes and counts have the same limits", async () => {
    for (const method of [get, put]) {
      const message = encode(way, method, await lookup());
      for (const excess of [0, 1]) {
        const body = framed(way, padded(way, message, MAX_RPC_MESSAGE_BYTES + excess));
        for (const headers of [{}, { "content-length": body.length }]) {
          const parts = [body.subarray(0, 9), body.subarray(9)];
          const seen = await compare(way, method, parts, { headers, isShort: excess === 0 });
          expect(/too large|larger than/.test(textOf(seen))).toBe(excess > 0);
        }
      }
    }
    for (const excess of [0, 1]) {
      const lookups = Array(MAX_BATCH + excess).fill(await lookup());
      const seen = await compare(way, batchGet, bodyOf(batchGet, { lookups }), { isShort: true });
      expect(succeeded(seen)).toBe(excess === 0);
    }
  });

  test("a spent allowance refuses alike, on arrival or once the message is counted", async () => {
    const body = bodyOf(batchGet, { lookups: Array(MAX_BATCH).fill(await lookup()) });
    for (const isShort of [false, true]) {
      const prepare = () => {
        if (isShort) charge.mockReturnValueOnce(undefined);
        charge.mockImplementationOnce((kind) => refuseAfterPause(kind, 3));
      };
      const seen = await compare(way, batchGet, body, { prepare, isShort });
      expect({ ...seen.headers, ...seen.trailers }["retry-after"]).toBe("3");
      expect(seen.counted).toEqual([["rpc", "BatchGet", "rate_limited"]]);
    }
  });

  test("damaged messages and envelopes are refused alike", async () => {
    const { below, bytes, pick } = randomFrom(SEED);
    const fields = { ...(await lookup()), lookups: [await lookup()], content: bytes(8) };
    const damages = [
      (body) => body.subarray(0, below(body.length)),
      (body) => Buffer.concat([body, bytes(1 + below(6))]),
      (body) => Buffer.concat([body, body]),
      (body) => Object.assign(Buffer.from(body), { [below(body.length)]: below(256) }),
      (body) => Buffer.concat([Buffer.of(pick([1, 2, 128])), body.subarray(1)]),
      () => framed(way, bytes(below(20))),
      () => Buffer.alloc(0),
    ];
    for (let round = 0; round < 28; round++) {
      const method = pick([get, batchGet, put]);
      const body = damages[round % damages.length](bodyOf(method, fields));
      const cut = below(body.length + 1);
      const parts = pick([[body], [body.subarray(0, cut), body.subarray(cut)]]);
      await compare(way, method, parts, { isShort: isGrpc(way) ? undefined : true });
    }
  });

  test("a compressed message is left to Connect", async () => {
    const bytes = gzipSync(encode(way, get, await lookup()));
    const body = Buffer.from(isGrpc(way) ? encodeEnvelope(1, bytes) : bytes);
    const headers = { [isGrpc(way) ? "grpc-encoding" : "content-encoding"]: "gzip" };
    expect(succeeded(await compare(way, get, body, { headers, isShort: false }))).toBe(true);
  });

  test("a caller that hangs up within its message pays for a call, and makes none", async () => {
    const body = bodyOf(get, await lookup());
    for (const query of ["", "?long"]) {
      for (const spy of [charge, finished]) spy.mockClear();
      const { stream, answer } = open(way, pathOf(get) + query, { "content-length": body.length });
      answer.catch(() => {});
      // What is left of a binary Get without its last field is a sound message too.
      await new Promise((done) => stream.write(body.subarray(0, -2), done));
      await vi.waitFor(() => expect(charge).toHaveBeenCalledOnce());
      if (way.version === 2) stream.close(constants.NGHTTP2_CANCEL);
      else stream.destroy();
      // A call that was made would have ended before this one does.
      const later = open(way, pathOf(getRecord));
      later.stream.end(bodyOf(getRecord, await lookup()));
      await later.answer;
      expect(finished.mock.calls.filter(([, operation]) => operation === "Get")).toEqual([]);
    }
  });
});

test("gRPC over HTTP/1.1 is left to Connect", async () => {
  const way = { type: "application/grpc", version: 1 };
  await compare(way, get, framed(way, Buffer.alloc(0)), { isShort: false });
});

test("our library, and Connect's clients for Node, take the short path", async () => {
  reachedConnect.mockClear();
  const { name, identity } = await server.provision();
  const densys = server.client();
  await densys.put(name, "gua", "::1", identity);
  await densys.get(name, "gua");
  const sessionManager = new Http2SessionManager(server.url);
  onTestFinished(() => sessionManager.abort());
  const transport = createGrpcTransport({ baseUrl: server.url, sessionManager });
  await createClient(PhonebookService, transport).get({ name, file: 1 }, { timeoutMs: 9000 });
  expect(reachedConnect).not.toHaveBeenCalled();
});
