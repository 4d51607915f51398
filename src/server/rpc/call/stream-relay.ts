import {
  create,
  type DescMessage,
  type MessageInitShape,
  toBinary,
  toJsonString,
} from "@bufbuild/protobuf";
import type { ConnectError, HandlerContext } from "@connectrpc/connect";
import { encodeEnvelope, type UniversalServerResponse } from "@connectrpc/connect/protocol";
import { endStreamFlag, endStreamToJson } from "@connectrpc/connect/protocol-connect";
import { setTrailerStatus } from "@connectrpc/connect/protocol-grpc";
import { trailerFlag, trailerSerialize } from "@connectrpc/connect/protocol-grpc-web";
import { CALL, type Call, toConnectError } from "./call.js";

// Connect's pipeline keeps some 25 kB alive for each open stream, and a watch is open for days. So
// Connect reads the request, refuses what it must and writes the first message. Then we let go of
// its pipeline and frame the rest here. A test holds the bytes equal to Connect's own.

type Messages<Schema extends DescMessage> = AsyncGenerator<MessageInitShape<Schema>>;

/** What is left of a stream after its first message. It must not refer to the handler's context. */
interface Rest {
  messages: Messages<DescMessage>;
  schema: DescMessage;
  protocol: string;
  /** Ends the call's signal and stops its deadline's timer. */
  abort: () => void;
}

const RESTS = new WeakMap<Call, Rest>();

/** The body of a method that streams for long. Its messages may throw refusals. */
export async function* longStream<Schema extends DescMessage>(
  context: HandlerContext,
  schema: Schema,
  messages: Messages<Schema>,
): Messages<Schema> {
  // Asks nginx to pass each message on at once.
  context.responseHeader.set("x-accel-buffering", "no");
  // Connect gives every context this function, but leaves it out of the type.
  const { abort } = context as HandlerContext & Pick<Rest, "abort">;
  const rest = { messages, schema, protocol: context.protocolName, abort };
  try {
    for await (const message of messages) {
      RESTS.set(context.values.get(CALL) as Call, rest);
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
  const rest = RESTS.get(call);
  if (!rest || !answer.body) return answer;
  const first = await answer.body[Symbol.asyncIterator]().next();
  const isJson = answer.header?.get("content-type")?.endsWith("json") ?? false;
  return { ...answer, body: frames(first.value, rest, isJson, answer.trailer) };
}

async function* frames(
  first: Uint8Array,
  { messages, schema, protocol, abort }: Rest,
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
