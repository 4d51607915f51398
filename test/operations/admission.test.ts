import { once } from "node:events";
import { connect } from "node:http2";
import { brotliCompressSync, constants, gzipSync } from "node:zlib";
import { create, fromBinary, toBinary, toJsonString } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import fc from "fast-check";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { BatchGetRequestSchema } from "../../gen/densys/v1/phonebook_pb.js";
import { ARRIVAL_ALLOWANCES } from "../../src/phonebook/limits/capacity.js";
import { countBinary, countJson } from "../../src/server/rpc/call/field-counts.js";
import { Store } from "../../src/store/store.js";
import { concat } from "../support/files.js";
import { spawnServer, succeed } from "../support/processes.js";
import { createDatabase, useServer } from "../support/server.js";

const RPC = "/densys.v1.PhonebookService";
const REFLECT = "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo";
const many = (length, make) => Promise.all(Array.from({ length }, (_, index) => make(index)));
const repeat = (bytes, times) => Buffer.alloc(bytes.length * times, Buffer.from(bytes));
const brotli = (bytes, window = 24) =>
  brotliCompressSync(bytes, {
    params: { [constants.BROTLI_PARAM_LGWIN]: window, [constants.BROTLI_PARAM_QUALITY]: 5 },
  });
const BOMB = brotli(Buffer.alloc(2 ** 24));

/** Sends one HTTP/2 request. `text` is its whole answer, wherever the protocol puts an error. */
function caller(url, common = {}) {
  const session = connect(url);
  onTestFinished(() => session.destroy());
  return async (path, headers = {}, body = undefined) => {
    const method = body ? "POST" : "GET";
    const stream = session.request({ ":path": path, ":method": method, ...common, ...headers });
    const [heads, chunks] = [{}, []];
    for (const event of ["response", "trailers"]) stream.on(event, (h) => Object.assign(heads, h));
    stream.on("data", (chunk) => chunks.push(chunk)).end(body);
    await once(stream, "end");
    const text = `${Buffer.concat(chunks)}${heads["grpc-message"] ?? ""}`;
    return { status: heads[":status"], text: text.replaceAll("%20", " ").replaceAll("%3B", ";") };
  };
}

const enveloped = (type, header) => (send, method, format, body, encoding, more) =>
  send(
    `${RPC}/${method}`,
    { "content-type": `application/${type}+${format}`, [header]: encoding ?? "identity", ...more },
    encodeEnvelope(encoding ? 1 : 0, body),
  );
const UNARY = {
  post: (send, method, format, body, encoding = "identity", more = {}) =>
    send(
      `${RPC}/${method}`,
      { "content-type": `application/${format}`, "content-encoding": encoding, ...more },
      body,
    ),
  get: (send, method, format, body, encoding = "identity", more = {}) =>
    send(
      `${RPC}/${method}?encoding=${format}&compression=${encoding}&base64=1&message=${body.toString("base64url")}`,
      more,
    ),
  grpc: enveloped("grpc", "grpc-encoding"),
  "grpc-web": enveloped("grpc-web", "grpc-encoding"),
};
const connectStream = enveloped("connect", "connect-content-encoding");
const json = (value) => Buffer.from(JSON.stringify(value));

describe("a census", () => {
  const itemsOf = ({ lists }) => [...lists.values()][0]?.items ?? 0;

  test("finds as many items as the decoder, whatever wire types the tags name", () => {
    const piece = fc.oneof(
      fc.constantFrom(
        [10, 0],
        [8, 0],
        [11, 2, 16, 1],
        [10, 1, 16, 1],
        [19, 10, 0, 20],
        [18, 2, 10, 0],
      ),
      fc.constant([16, ...Array(12).fill(128), 0]),
      fc.array(fc.nat(30), { maxLength: 2 }),
    );
    fc.assert(
      fc.property(fc.array(piece), (pieces) => {
        const bytes = Uint8Array.from(pieces.flat());
        let decoded;
        try {
          decoded = fromBinary(BatchGetRequestSchema, bytes);
        } catch {
          fc.pre(false);
        }
        expect(itemsOf(countBinary(BatchGetRequestSchema, bytes))).toBe(decoded.lookups.length);
      }),
      { numRuns: 1000, seed: 1 },
    );
  });

  test("is not misled by strings, escaped keys or unknown JSON", () => {
    const text = String.raw`{"x":{"lookups":[1,2]},"y":"\\","l\u006fokups":[{"name":"\",]","z":[1,2]},{}]}`;
    expect(itemsOf(countJson(BatchGetRequestSchema, Buffer.from(text)))).toBe(2);
  });

  test("finds nested and packed lists in any schema", () => {
    const schema = FileDescriptorProtoSchema;
    const file = create(schema, { sourceCodeInfo: { location: [{ path: [1, 300, 3] }, {}] } });
    for (const { lists } of [
      countBinary(schema, toBinary(schema, file)),
      countJson(schema, Buffer.from(toJsonString(schema, file))),
    ]) {
      expect([...lists].map(([{ name }, { items }]) => `${items} ${name}`)).toEqual([
        "2 location",
        "3 path",
      ]);
    }
  });
});

describe("with rate limits off", () => {
  const server = useServer();

  describe.each(Object.entries(UNARY))("over %s", (_name, call) => {
    test("a list that is too long is refused without being decoded", async () => {
      const send = caller(server.url);
      // The decoder would stop at the first item, with another error.
      const bodies = {
        proto: concat(Buffer.from([10, 3, 10, 1, 255]), repeat([10, 0], 39_999)),
        json: json({ lookups: [7, ...Array(39_999).fill({})] }),
      };
      for (const [format, body] of Object.entries(bodies)) {
        const { text } = await call(send, "BatchGet", format, gzipSync(body), "gzip");
        expect(text).toContain("the request has 40000 lookups; send 0 to 100");
      }
    });

    test("the largest message is read with any Brotli window, and a larger one is not", async () => {
      const send = caller(server.url);
      // Its end refers both to its start and to Brotli's dictionary.
      const [start, end] = ['{"x":"qzjvkwxq', 'qzjvkwxq","name":"qzjvkwxq-international"}'];
      const sized = (length) => Buffer.from(start.padEnd(length - end.length, "a") + end);
      for (let window = 10; window <= 24; window++) {
        const { text } = await call(
          send,
          "CheckName",
          "json",
          brotli(sized(2 ** 17), window),
          "br",
        );
        expect(text).toContain('"foldedName":"qzjvkwxq-international"');
      }
      for (const body of [brotli(sized(2 ** 17 + 1)), BOMB])
        expect((await call(send, "CheckName", "json", body, "br")).text).toContain("131072");
    });

    test("thousands of unknown fields and deep JSON are still valid", async () => {
      const send = caller(server.url);
      const bodies = {
        proto: concat(repeat([120, 0], 60_000), Buffer.from([10, 4]), "free"),
        json: `{"x":${"[".repeat(60_000)}${"]".repeat(60_000)},"name":"free"}`,
      };
      for (const [format, body] of Object.entries(bodies))
        expect((await call(send, "CheckName", format, gzipSync(body), "gzip")).text).toContain(
          "free",
        );
    });
  });

  test("a watch with too many names is refused", async () => {
    const send = caller(server.url);
    for (const call of [connectStream, UNARY.grpc]) {
      const { text } = await call(send, "Watch", "proto", repeat([10, 1, 255], 30_000));
      expect(text).toContain("the request has 30000 names; send 1 to 100");
    }
  });

  test.each([
    [
      "grpc-timeout",
      ["99999999H", "597H", "35792M", "2147484S", "99999999m"],
      ["grpc", "grpc-web"],
    ],
    ["connect-timeout-ms", ["2147483648", "9999999999"], ["post", "get"]],
  ])("a %s too far off for a timer is shortened", async (header, values, protocols) => {
    const send = caller(server.url);
    const warned = vi.spyOn(process, "emitWarning");
    onTestFinished(() => warned.mockRestore());
    for (const protocol of protocols) {
      const ask = (value) =>
        UNARY[protocol](send, "CheckName", "json", json({ name: "a" }), undefined, {
          [header]: value,
        });
      for (const value of values) expect((await ask(value)).text).toContain("STATUS_FREE");
      expect((await ask("soon")).text).toContain("timeout value");
    }
    // Node warns of a timer that overflows.
    expect(warned).not.toHaveBeenCalled();
  });

  test("overlapping readiness checks share one ping", async () => {
    const ping = vi.spyOn(Store.prototype, "ping");
    onTestFinished(() => ping.mockRestore());
    await many(50, () => server.phonebook.readiness.check());
    await server.phonebook.readiness.check();
    expect(ping).toHaveBeenCalledTimes(2);
  });
});

describe("with rate limits on", () => {
  const server = useServer({ rateLimit: "on", trustedProxies: ["::1"] });
  let addresses = 0;
  /** A new address. The limiters' clock stands still, so that nothing is refilled. */
  const newcomer = (left = {}) => {
    const clock = vi.spyOn(performance, "now").mockReturnValue(Math.ceil(performance.now()));
    onTestFinished(() => clock.mockRestore());
    const source = `192.0.2.${++addresses}`;
    for (const [kind, tokens] of Object.entries(left))
      server.phonebook.arrivals.owe(kind, source, ARRIVAL_ALLOWANCES[kind].burst - tokens);
    return caller(server.url, { "x-forwarded-for": source });
  };

  test.each([
    ["others", "/", "GET", 200],
    ["others", "/nothing", "GET", 404],
    ["others", `${RPC}/Get`, "OPTIONS", 204],
    ["others", "/a/key", "PUT", 405],
    ["probes", "/readyz", "GET", 200],
    ["reads", "/%ff/key", "GET", 400],
    ["reads", "/pks/lookup", "GET", 400],
    ["checks", "/%ff/key", "POST", 400],
  ])("%s pay for %s by %s", async (kind, path, method, status) => {
    const send = newcomer({ [kind]: 1 });
    const ask = async () => (await send(path, { ":method": method })).status;
    expect([await ask(), await ask()]).toEqual([status, 429]);
  });

  test("a flood of one kind leaves probes and the other kinds alone", async () => {
    const send = newcomer({ others: 0, reads: 0 });
    for (const path of ["/healthz", "/readyz"]) expect((await send(path)).status).toBe(200);
    expect((await UNARY.post(send, "Put", "json", json({}))).status).toBe(400);
  });

  test.each([...Object.entries(UNARY), ["a Connect stream", connectStream]])(
    "over %s, a bomb is charged for, and the next is refused unread",
    async (_name, call) => {
      const send = newcomer({ reads: 2 });
      const ask = () => call(send, call === connectStream ? "Watch" : "Get", "proto", BOMB, "br");
      expect((await ask()).text).toContain("131072");
      expect((await ask()).text).toContain("too many reads from this address");
    },
  );

  test("padding is charged for", async () => {
    const send = newcomer({ reads: 1000 });
    const ask = async () =>
      (await UNARY.post(send, "CheckName", "proto", repeat([120, 0], 60_000))).status;
    expect([await ask(), await ask()]).toEqual([200, 429]);
  });

  test("each reflection message is charged for", async () => {
    const body = repeat(encodeEnvelope(0, Buffer.from([58, 0])), 5000);
    const { text } = await newcomer({ others: 3 })(
      REFLECT,
      { "content-type": "application/grpc" },
      body,
    );
    expect(text.match(/PhonebookService/g)).toHaveLength(3);
    expect(text).toContain("too many requests");
  });

  test("nothing is charged twice: 200 full batches pass, and no more", async () => {
    const send = newcomer();
    const body = json({ lookups: Array(100).fill({ name: "a".repeat(255), file: "FILE_KEY" }) });
    const statuses = [];
    for (let i = 0; i <= 200; i++)
      statuses.push((await UNARY.post(send, "BatchGet", "json", body)).status);
    expect(statuses).toEqual([...Array(200).fill(200), 429]);
  });
});

test("bursts of Brotli bombs add under 100 MB, even with rate limits off", {
  tags: "slow",
}, async () => {
  const server = await spawnServer({
    DATABASE_URL: await createDatabase(),
    DENSYS_RATE_LIMIT: "off",
  });
  onTestFinished(() => server.stop());
  const megabytes = async () =>
    Number((await succeed(["ps", "-o", "rss=", "-p", `${server.child.pid}`])).stdout) / 1024;
  const send = caller(server.url);
  const before = await megabytes();
  for (const call of Object.values(UNARY)) {
    let answers;
    const burst = many(100, () => call(send, "Get", "proto", BOMB, "br")).then((all) => {
      answers = all;
    });
    do expect((await megabytes()) - before).toBeLessThan(100);
    while (!answers);
    await burst;
    expect(answers.filter(({ text }) => text.includes("131072"))).toHaveLength(100);
  }
});
