import { setImmediate as nextTurn } from "node:timers/promises";
import type { DescMessage } from "@bufbuild/protobuf";
import { base64Decode } from "@bufbuild/protobuf/wire";
import { Code, ConnectError } from "@connectrpc/connect";
import {
  type Compression,
  compressedFlag,
  encodeEnvelope,
  readAllBytes,
  type UniversalHandler,
  type UniversalServerRequest,
} from "@connectrpc/connect/protocol";
import { contentTypeUnaryRegExp } from "@connectrpc/connect/protocol-connect";
import { PutRequestSchema } from "../../../../gen/densys/v1/phonebook_pb.js";
import { DensysError, isRefusal, type Refusal } from "../../../protocol/base/errors.js";
import { MAX_FILE_BYTES } from "../../../protocol/base/limits.js";
import { EXPORT_MINIMAL } from "../../../protocol/records/files.js";
import { MAX_RPC_MESSAGE_BYTES } from "../../base/limits.js";
import type { Admission } from "../../base/services.js";
import { type Arrival, boundMessage, expandMessage } from "./bounds.js";
import { toConnectError } from "./call.js";
import { COMPRESSIONS } from "./compression.js";
import { isOversized, isWhole, PREFIX_BYTES, splitEnvelopes } from "./envelopes.js";

// Connect has no hook between decompressing and decoding. So it gets a body whose messages are
// already decompressed and bounded, and words what that body throws in the caller's protocol.

type Body = AsyncIterable<Uint8Array>;

interface Intake {
  admission: Admission;
  schema: DescMessage;
  format: "binary" | "json";
  compression: Compression | undefined;
}

/** Returns the request as Connect should see it. */
export async function admitRpc(
  handler: UniversalHandler,
  original: UniversalServerRequest,
  arrival: Arrival,
  onRefusal: (refusal: Refusal) => void,
): Promise<UniversalServerRequest> {
  const request = asPost(handler, original);
  const messages = boundedBody(request, handler.method.input, arrival.admission);
  const refusal = await arrival.refusal;
  async function* body(): Body {
    try {
      if (refusal) throw refusal;
      yield* messages;
    } catch (cause) {
      const isUnread = cause instanceof ConnectError && cause.code === Code.ResourceExhausted;
      const error = isUnread && handler.method.input === PutRequestSchema ? putTooLarge() : cause;
      if (!isRefusal(error)) throw error;
      onRefusal(error);
      throw toConnectError(error);
    }
  }
  return { ...request, body: body() };
}

/** It is refused unread, so which file it holds is not known. */
function putTooLarge(): Refusal {
  return new DensysError(
    "too_large",
    `the request is too large; a file holds ${MAX_FILE_BYTES} bytes. If it is an OpenPGP key, ${EXPORT_MINIMAL}`,
  );
}

/** Moves a GET's message into a body. Any GET that is left as it is, Connect refuses unread. */
function asPost(
  { allowedMethods }: UniversalHandler,
  request: UniversalServerRequest,
): UniversalServerRequest {
  if (request.method !== "GET" || !allowedMethods.includes("GET")) return request;
  const { header } = request;
  const query = new URL(request.url).searchParams;
  const encoding = query.get("encoding");
  if (encoding !== "json" && encoding !== "proto") return request;
  if (!contentTypeUnaryRegExp.test(header.get("content-type") || "application/json"))
    return request;
  header.set("content-type", `application/${encoding}`);
  header.delete("content-length");
  // A header cannot hold every character that a query can.
  header.set("content-encoding", encodeURIComponent(query.get("compression") ?? "identity"));
  async function* body(): Body {
    const message = query.get("message") ?? "";
    yield query.get("base64") === "1" ? base64Decode(message) : Buffer.from(message);
  }
  return { ...request, method: "POST", body: body() };
}

function boundedBody(
  { header, body }: UniversalServerRequest,
  schema: DescMessage,
  admission: Admission,
): Body {
  const type = (header.get("content-type") ?? "").toLowerCase();
  const isBare = contentTypeUnaryRegExp.test(type);
  const protocol = type.startsWith("application/grpc") ? "grpc" : "connect-content";
  const encoding = header.get(isBare ? "content-encoding" : `${protocol}-encoding`);
  const compression = COMPRESSIONS.find(({ name }) => name === encoding);
  const format = type.includes("json") ? "json" : "binary";
  const intake: Intake = { admission, schema, format, compression };
  if (!isBare) return envelopedMessages(intake, body as Body);
  const length = header.get("content-length");
  header.delete("content-length");
  if (compression) header.delete("content-encoding");
  return bareMessage(intake, body as Body, length);
}

async function* bareMessage(intake: Intake, body: Body, length: string | null): Body {
  const bytes = await readAllBytes(body, MAX_RPC_MESSAGE_BYTES, length);
  yield await prepare(intake, bytes, intake.compression);
}

async function* envelopedMessages(intake: Intake, body: Body): Body {
  let isFirst = true;
  for await (const envelope of splitEnvelopes(body)) {
    // Each further message counts as a request, and lets other callers have their turn.
    if (!isFirst) await (intake.admission.charge() ?? nextTurn());
    isFirst = false;
    if (intake.schema === PutRequestSchema && isOversized(envelope)) throw putTooLarge();
    // Connect says what is wrong with it.
    if (!isWhole(envelope)) return yield envelope;
    const flags = envelope[0] as number;
    const compression = flags & compressedFlag ? intake.compression : undefined;
    const message = await prepare(intake, envelope.subarray(PREFIX_BYTES), compression);
    yield compression ? encodeEnvelope(flags ^ compressedFlag, message) : envelope;
  }
}

async function prepare(
  { admission, schema, format }: Intake,
  bytes: Uint8Array,
  compression: Compression | undefined,
): Promise<Uint8Array> {
  const message = compression ? await expandMessage(admission, compression, bytes) : bytes;
  await boundMessage(admission, schema, format, message);
  return message;
}
