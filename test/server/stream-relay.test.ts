import { setImmediate as nextTurn } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { createConnectRouter, createContextValues } from "@connectrpc/connect";
import { createAsyncIterable, encodeEnvelope } from "@connectrpc/connect/protocol";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { PhonebookService, WatchResponseSchema } from "../../gen/densys/v1/phonebook_pb.js";
import { DensysError, unavailable } from "../../src/protocol/base/errors.js";
import { CALL } from "../../src/server/rpc/call/call.js";
import { longStream, relayed } from "../../src/server/rpc/call/stream-relay.js";

const TYPES = ["connect", "grpc", "grpc-web"].flatMap((protocol) =>
  ["proto", "json"].map((format) => `application/${protocol}+${format}`),
);
const MESSAGES = [
  { event: 1, name: "zoë", record: { revision: 7n, registrationId: Uint8Array.of(0, 255) } },
  {},
  { event: 2, name: 'a "b"\n' },
];
const ENDINGS = {
  "no error": undefined,
  "a refusal": unavailable("the server is stopping"),
  "a refusal with metadata": new DensysError("rate_limited", "100% zoë", { retryAfterSeconds: 5 }),
  "a fault": new Error("not for the caller"),
};

/** Calls a Watch that sends `messages` and then throws `error`, if there is one. */
async function open(type, messages, error) {
  async function* source() {
    yield* messages;
    if (error) throw error;
  }
  let weakContext;
  const [handler] = createConnectRouter().rpc(PhonebookService.method.watch, (_, context) => {
    weakContext = new WeakRef(context);
    return longStream(context, WatchResponseSchema, source());
  }).handlers;
  const call = {};
  const answer = await handler({
    httpVersion: "2.0",
    method: "POST",
    url: `http://densys${handler.requestPath}`,
    header: new Headers({
      "content-type": type,
      "connect-timeout-ms": "99000",
      "grpc-timeout": "99S",
    }),
    body: createAsyncIterable([encodeEnvelope(0, Buffer.from(type.endsWith("json") ? "{}" : ""))]),
    signal: new AbortController().signal,
    contextValues: createContextValues().set(CALL, call),
  });
  return { call, answer, weakContext };
}

async function openRelayed(...given) {
  const { call, answer, weakContext } = await open(...given);
  return { answer: await relayed(call, answer), weakContext };
}

async function transcript({ answer: { status, header, body, trailer } }) {
  const chunks = [];
  for await (const chunk of body) chunks.push(Buffer.from(chunk).toString("latin1"));
  return { status, header: [...header], chunks, trailer: trailer && [...trailer] };
}

describe.each(TYPES)("a stream of %s", (type) => {
  test.each(Object.keys(ENDINGS))("that ends with %s has Connect's own bytes", async (ending) => {
    for (let count = 0; count <= MESSAGES.length; count++) {
      const given = [type, MESSAGES.slice(0, count), ENDINGS[ending]];
      const expected = await transcript(await open(...given));
      expect(expected.chunks).toHaveLength(count + (type.includes("grpc+") ? 0 : 1));
      expect(await transcript(await openRelayed(...given))).toEqual(expected);
    }
  });

  test("stops its deadline's timer when the reader leaves", async () => {
    vi.useFakeTimers();
    onTestFinished(() => vi.useRealTimers());
    const { answer } = await openRelayed(type, MESSAGES);
    for await (const _ of answer.body) {
      expect(vi.getTimerCount()).toBe(1);
      break;
    }
    expect(vi.getTimerCount()).toBe(0);
  });

  test("does not keep Connect's pipeline in memory", async () => {
    setFlagsFromString("--expose-gc");
    // Several, since V8 itself may hold on to one while it compiles.
    const several = (opener) =>
      Promise.all(Array.from({ length: 10 }, () => opener(type, MESSAGES)));
    const [own, relays] = [await several(open), await several(openRelayed)];
    await nextTurn();
    runInNewContext("gc")();
    const held = (streams) => streams.filter(({ weakContext }) => weakContext.deref()).length;
    expect(held(own)).toBe(10);
    expect(held(relays)).toBeLessThan(5);
    expect(await transcript(relays[0])).toEqual(await transcript(own[0]));
  });
});
