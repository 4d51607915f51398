// Applies admission.ts's limits to calls that the Connect library serves. Connect has no hook
// between decompressing and decoding, so we hand it a body whose messages are already decompressed
// and checked. If that body throws, Connect sends the error in the caller's protocol.

import { setImmediate as nextTurn } from "node:timers/promises";
import type { DescMessage } from "@bufbuild/protobuf";
import { base64Decode } from "@bufbuild/protobuf/wire";
import { Code, ConnectError } from "@connectrpc/connect";
import { PutRequestSchema } from "../../../../gen/densys/v1/phonebook_pb.js";
import { DensysError, isRefusal, type Refusal } from "../../../protocol/base/errors.js";
import { MAX_FILE_BYTES } from "../../../protocol/base/limits.js";
import { EXPORT_MINIMAL } from "../../../protocol/records/files.js";
import { MAX_RPC_MESSAGE_BYTES } from "../../base/limits.js";
import type { Admission } from "../../base/services.js";
import { type Arrival, checkMessage, decompressMessage } from "./admission.js";
import { toConnectError } from "./call.js";
import { COMPRESSIONS } from "./compression.js";
import {
  type Compression,
  compressedFlag,
  contentTypeUnaryRegExp,
  encodeEnvelope,
  readAllBytes,
  type UniversalHandler,
  type UniversalServerRequest,
} from "./connect-internals.js";
import { eachUntil, hasPassed, isDeadlineExceeded } from "./deadline.js";
import { isOversized, isWhole, PREFIX_BYTES, splitEnvelopes } from "./envelopes.js";
import { markUnknownEnums } from "./unknown-enums.js";

type Body = AsyncIterable<Uint8Array>;

interface BodyOptions {
  admission: Admission;
  schema: DescMessage;
  format: "binary" | "json";
  compression: Compression | undefined;
}

/** The request with a checked body. `onRefusal` is called if that body refuses the call. */
export async function admitRpc(
  handler: UniversalHandler,
  original: UniversalServerRequest,
  arrival: Arrival,
  onRefusal: (refusal: Error) => void,
): Promise<UniversalServerRequest> {
  const request = asPost(handler, original);
  const messages = checkedBody(request, handler.method.input, arrival.admission);
  const refusal = await arrival.refusal;
  async function* body(): Body {
    try {
      if (refusal && !hasPassed(arrival.deadline)) throw refusal;
      yield* eachUntil(arrival.deadline, messages);
    } catch (cause) {
      const isTooLarge = cause instanceof ConnectError && cause.code === Code.ResourceExhausted;
      const error = isTooLarge && handler.method.input === PutRequestSchema ? putTooLarge() : cause;
      if (!isRefusal(error) && !isDeadlineExceeded(error)) throw error;
      onRefusal(error);
      throw toConnectError(error);
    }
  }
  return { ...request, body: body() };
}

/** An oversized Put is never decoded, so the advice has to fit any of the three files. */
function putTooLarge(): Refusal {
  return new DensysError(
    "too_large",
    `the request is too large; a file holds ${MAX_FILE_BYTES} bytes. If it is an OpenPGP key, ${EXPORT_MINIMAL}`,
  );
}

/**
 * Turns a GET, whose message is in the query, into a POST, so that it passes the same checks. A GET
 * that is returned unchanged is one that Connect will refuse without decoding it.
 */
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

function checkedBody(
  { header, body }: UniversalServerRequest,
  schema: DescMessage,
  admission: Admission,
): Body {
  const type = (header.get("content-type") ?? "").toLowerCase();
  const isUnframed = contentTypeUnaryRegExp.test(type);
  const protocol = type.startsWith("application/grpc") ? "grpc" : "connect-content";
  const encoding = header.get(isUnframed ? "content-encoding" : `${protocol}-encoding`);
  const compression = COMPRESSIONS.find(({ name }) => name === encoding);
  const format = type.includes("json") ? "json" : "binary";
  const options: BodyOptions = { admission, schema, format, compression };
  if (!isUnframed) return envelopedMessages(options, body as Body);
  const length = header.get("content-length");
  header.delete("content-length");
  if (compression) header.delete("content-encoding");
  return unframedMessage(options, body as Body, length);
}

async function* unframedMessage(options: BodyOptions, body: Body, length: string | null): Body {
  const bytes = await readAllBytes(body, MAX_RPC_MESSAGE_BYTES, length);
  yield await prepare(options, bytes, options.compression);
}

async function* envelopedMessages(options: BodyOptions, body: Body): Body {
  let isFirst = true;
  for await (const envelope of splitEnvelopes(body)) {
    // Each further message counts as a request, and yields to the event loop.
    if (!isFirst) await (options.admission.charge() ?? nextTurn());
    isFirst = false;
    if (options.schema === PutRequestSchema && isOversized(envelope)) throw putTooLarge();
    // Cut off or too large: Connect will refuse it, and name the cause.
    if (!isWhole(envelope)) return yield envelope;
    const flags = envelope[0] as number;
    const compression = flags & compressedFlag ? options.compression : undefined;
    const sent = envelope.subarray(PREFIX_BYTES);
    const message = await prepare(options, sent, compression);
    yield message === sent
      ? envelope
      : encodeEnvelope(compression ? flags ^ compressedFlag : flags, message);
  }
}

async function prepare(
  { admission, schema, format }: BodyOptions,
  bytes: Uint8Array,
  compression: Compression | undefined,
): Promise<Uint8Array> {
  const message = compression ? await decompressMessage(admission, compression, bytes) : bytes;
  await checkMessage(admission, schema, format, message);
  return markUnknownEnums(schema, format, message);
}
