// The wire format of the calls that short-path.ts serves, in Connect's protocol and in gRPC. We
// call a unary call "plain" if it is one uncompressed message within the size limit, with headers
// that the Connect library would accept.

import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http";
import type { ConnectError } from "@connectrpc/connect";
import { MAX_RPC_MESSAGE_BYTES } from "../../base/limits.js";
import { type Answer, connectRefusal, RPC_HEADERS } from "../call/call.js";
import { COMPRESSIONS } from "../call/compression.js";
import {
  compressionNegotiate,
  connectJsonType,
  connectProtoType,
  encodeEnvelope,
  grpcJsonType,
  grpcProtoType,
  grpcStatusOk,
  parseConnectContentType,
  parseConnectTimeout,
  parseGrpcContentType,
  parseGrpcTimeout,
  setTrailerStatus,
} from "../call/connect-internals.js";
import { isOversized, isWhole, PREFIX_BYTES } from "../call/envelopes.js";

/** How one protocol wraps a request's message, a response's, and an error. */
export interface Framing {
  readonly isBinary: boolean;
  /** Whether a body that begins with this chunk, and has this length so far, can still be plain. */
  allows(first: Buffer, length: number): boolean;
  /** The message in a complete body, or nothing if the body is not exactly one message. */
  messageIn(body: Buffer): Buffer | undefined;
  answer(message: Uint8Array): Answer;
  refuse(error: ConnectError): Answer;
}

/** Returns nothing unless these are the headers of a plain call. */
export function framingOf(headers: IncomingHttpHeaders, isHttp2: boolean): Framing | undefined {
  const type = headers["content-type"] ?? "";
  const connect = parseConnectContentType(type);
  if (connect) {
    const isPlain =
      !connect.stream &&
      isIdentity(headers["content-encoding"]) &&
      isValidTimeout(parseConnectTimeout, headers["connect-timeout-ms"]) &&
      Number(headers["content-length"] ?? 0) <= MAX_RPC_MESSAGE_BYTES;
    return isPlain ? new ConnectFraming(connect.binary) : undefined;
  }
  const grpc = isHttp2 && parseGrpcContentType(type);
  if (!grpc || !isIdentity(headers["grpc-encoding"])) return undefined;
  if (!isValidTimeout(parseGrpcTimeout, headers["grpc-timeout"])) return undefined;
  return new GrpcFraming(grpc.binary, String(headers["grpc-accept-encoding"] ?? ""));
}

type Header = string | string[] | undefined;

function isIdentity(encoding: Header): boolean {
  return encoding === undefined || encoding === "identity";
}

function isValidTimeout(parseTimeout: typeof parseGrpcTimeout, value: Header): boolean {
  return value === undefined || !parseTimeout(String(value), Number.POSITIVE_INFINITY).error;
}

class ConnectFraming implements Framing {
  readonly isBinary: boolean;

  constructor(isBinary: boolean) {
    this.isBinary = isBinary;
  }

  allows(_first: Buffer, length: number): boolean {
    return length <= MAX_RPC_MESSAGE_BYTES;
  }

  messageIn(body: Buffer): Buffer {
    return body;
  }

  answer(message: Uint8Array): Answer {
    const type = this.isBinary ? connectProtoType : connectJsonType;
    const headers = { "content-type": type, "content-length": message.length, ...RPC_HEADERS };
    return [200, headers, message, undefined];
  }

  refuse(error: ConnectError): Answer {
    return connectRefusal(error);
  }
}

const GRPC_OK = { "grpc-status": grpcStatusOk };

class GrpcFraming implements Framing {
  readonly isBinary: boolean;
  readonly #headers: OutgoingHttpHeaders;

  constructor(isBinary: boolean, accepted: string) {
    this.isBinary = isBinary;
    const type = isBinary ? grpcProtoType : grpcJsonType;
    this.#headers = { "content-type": type, ...RPC_HEADERS };
    // Connect sends this header even with an uncompressed message, so we do too. It applies only
    // to messages that are flagged as compressed, and ours never are.
    const { response } = compressionNegotiate(COMPRESSIONS, null, accepted, "");
    if (response) this.#headers["grpc-encoding"] = response.name;
  }

  allows(first: Buffer, length: number): boolean {
    if (first.length < PREFIX_BYTES || first[0] !== 0 || isOversized(first)) return false;
    return length <= PREFIX_BYTES + first.readUInt32BE(1);
  }

  messageIn(body: Buffer): Buffer | undefined {
    return isWhole(body) ? body.subarray(PREFIX_BYTES) : undefined;
  }

  answer(message: Uint8Array): Answer {
    return [200, this.#headers, encodeEnvelope(0, message), GRPC_OK];
  }

  refuse(error: ConnectError): Answer {
    const trailers = Object.fromEntries(setTrailerStatus(new Headers(), error));
    return [200, this.#headers, undefined, trailers];
  }
}
