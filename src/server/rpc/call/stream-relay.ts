// Writes long-lived server streams (watches) in place of Connect, whose pipeline keeps some 25 kB
// alive for each open stream. Connect still reads and validates the request and encodes the first
// message. Then we drop its pipeline and frame the remaining messages here.
// test/server/stream-relay.test.ts checks that the bytes equal Connect's.
//
// A handler yields from `longStream`, and ../adapter.ts passes Connect's response to `relayed`.

import {
  create,
  type DescMessage,
  type MessageInitShape,
  toBinary,
  toJsonString,
} from "@bufbuild/protobuf";
import type { ConnectError, HandlerContext } from "@connectrpc/connect";
import { CALL, type Call, toConnectError } from "./call.js";
import {
  abortOf,
  encodeEnvelope,
  endStreamFlag,
  endStreamToJson,
  setTrailerStatus,
  trailerFlag,
  trailerSerialize,
  type UniversalServerResponse,
} from "./connect-internals.js";
import { eachUntil } from "./deadline.js";

type Messages<Schema extends DescMessage> = AsyncGenerator<MessageInitShape<Schema>>;

/**
 * What is left of a stream after its first message. It must not refer to the handler's context,
 * which would keep Connect's pipeline in memory.
 */
interface Remainder {
  messages: AsyncIterable<MessageInitShape<DescMessage>>;
  schema: DescMessage;
  protocol: string;
  /** Ends the call's signal and stops its deadline's timer. */
  abort: () => void;
}

const REMAINDERS = new WeakMap<Call, Remainder>();

/** Yields `all` until the deadline, and registers them for `relayed`. They may throw refusals. */
export async function* longStream<Schema extends DescMessage>(
  context: HandlerContext,
  schema: Schema,
  all: Messages<Schema>,
): Messages<Schema> {
  // Asks nginx to pass each message on at once.
  context.responseHeader.set("x-accel-buffering", "no");
  const call = context.values.get(CALL) as Call;
  const messages = eachUntil(call.deadline, all);
  const remainder = { messages, schema, protocol: context.protocolName, abort: abortOf(context) };
  try {
    for await (const message of messages) {
      REMAINDERS.set(call, remainder);
      yield message;
    }
  } catch (error) {
    throw toConnectError(error);
  }
}

/** If the answer is a long stream that has begun, gives an equal one without Connect's pipeline. */
export async function relayed(
  call: Call,
  answer: UniversalServerResponse,
): Promise<UniversalServerResponse> {
  const remainder = REMAINDERS.get(call);
  if (!remainder || !answer.body) return answer;
  const first = await answer.body[Symbol.asyncIterator]().next();
  const isJson = answer.header?.get("content-type")?.endsWith("json") ?? false;
  return { ...answer, body: frames(first.value, remainder, isJson, answer.trailer) };
}

async function* frames(
  first: Uint8Array,
  { messages, schema, protocol, abort }: Remainder,
  isJson: boolean,
  trailer = new Headers(),
): AsyncGenerator<Uint8Array> {
  let error: ConnectError | undefined;
  try {
    yield first;
    for await (const init of messages) {
      const message = create(schema, init);
      yield encodeEnvelope(
        0,
        isJson ? Buffer.from(toJsonString(schema, message)) : toBinary(schema, message),
      );
    }
  } catch (cause) {
    error = toConnectError(cause);
  } finally {
    abort();
  }
  if (protocol === "connect") {
    const end = JSON.stringify(endStreamToJson(trailer, error, undefined));
    yield encodeEnvelope(endStreamFlag, Buffer.from(end));
    return;
  }
  setTrailerStatus(trailer, error);
  if (protocol === "grpc-web") yield encodeEnvelope(trailerFlag, trailerSerialize(trailer));
}
