import { create, toBinary } from "@bufbuild/protobuf";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { PhonebookService } from "../../src/client/index.js";
import { MAX_BATCH, MAX_FILE_BYTES } from "../../src/protocol/base/limits.js";
import { MAX_HTTP2_STREAMS, MAX_UNREAD_BYTES } from "../../src/server/base/limits.js";
import { http2Session, openCall } from "../support/raw-call.js";
import { useServer } from "../support/server.js";

// A smaller allowance than the real one, yet above the 10 MB at which Node would refuse by default.
vi.mock("../../src/server/base/limits.js", async (original) => ({
  ...(await original()),
  MAX_UNREAD_BYTES: 16 * 2 ** 20,
}));

const server = useServer();
const { batchGet } = PhonebookService.method;
const ANSWER_BYTES = MAX_BATCH * MAX_FILE_BYTES;
let request;

beforeAll(async () => {
  const { name } = await server.provision();
  const pki = Buffer.alloc(MAX_FILE_BYTES, 1);
  await server.sql((sql) => sql`update names set pki = ${pki} where name = ${name}`);
  const lookups = Array(MAX_BATCH).fill({ name, file: 2 });
  request = toBinary(batchGet.input, create(batchGet.input, { lookups }));
});

describe.each(["", "?library"])("unread answers %s", (query) => {
  async function ask(session) {
    const way = { protocol: "grpc", version: 2, query };
    const call = openCall(server.url, way, batchGet, { format: "proto", session });
    call.stream.end(call.frame(request));
    // This rejects if the stream is reset.
    await call.responded;
    return call;
  }
  const codesOf = async (calls) =>
    (await Promise.all(calls.map((call) => call.outcome()))).map(({ code }) => code);

  test.each(["in turn", "at once"])("asked for %s are kept up to a bound", async (pace) => {
    const session = http2Session(server.url, { maxSessionMemory: 1000 });
    const asked = [];
    for (let count = 0; count < MAX_HTTP2_STREAMS; count++)
      asked.push(pace === "in turn" ? await ask(session) : ask(session));
    const calls = await Promise.all(asked);
    expect(await codesOf([await ask(http2Session(server.url))])).toEqual(["OK"]);

    const codes = await codesOf(calls);
    expect(new Set(codes)).toEqual(new Set(["OK", "Unavailable"]));
    const kept = codes.filter((code) => code === "OK").length * ANSWER_BYTES;
    expect(kept).toBeGreaterThan(MAX_UNREAD_BYTES * 0.8);
    expect(kept).toBeLessThan(MAX_UNREAD_BYTES * 1.4);

    const again = await Promise.all(Array.from({ length: 10 }, () => ask(session)));
    expect(new Set(await codesOf(again))).toEqual(new Set(["OK"]));
  });
});
