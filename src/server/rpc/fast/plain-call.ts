import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http";
import type { ConnectError } from "@connectrpc/connect";
import { compressionNegotiate } from "@connectrpc/connect/protocol";
import * as connect from "@connectrpc/connect/protocol-connect";
import * as grpc from "@connectrpc/connect/protocol-grpc";
import { MAX_RPC_MESSAGE_BYTES } from "../../base/limits.js";
import { RPC_HEADERS } from "../call/call.js";
import { COMPRESSIONS } from "../call/compression.js";
import { envelop, isOversized, isWhole, PREFIX_BYTES } from "../call/envelopes.js";

// How a plain unary call and its answer look in Connect's protocol and in gRPC. A call is plain if
// it is one uncompressed message, with headers that Connect would not object to.

export type Answer = [
  status: number,
  headers: OutgoingHttpHeaders,
  body: Uint8Array | undefined,
  trailers: OutgoingHttpHeaders | undefined,
];

export interface Framing {
  readonly isBinary: boolean;
  /** Whether a body that begins with this chunk, and has this length so far, can still be plain. */
  allows(first: Buffer, length: number): boolean;
  /** The message in a whole body, if that is plain. */
  messageIn(body: Buffer): Buffer | undefined;
  answer(message: Uint8Array): Answer;
  refuse(error: ConnectError): Answer;
}

/** Returns nothing unless these are the headers of a plain call. */
export function framingOf(headers: IncomingHttpHeaders, isHttp2: boolean): Framing | undefined {
  const type = headers["content-type"] ?? "";
  const bare = connect.parseContentType(type);
  if (bare) {
    const isPlain =
      !bare.stream &&
      isIdentity(headers["content-encoding"]) &&
      isTimeout(connect, headers["connect-timeout-ms"]) &&
      Number(headers["content-length"] ?? 0) <= MAX_RPC_MESSAGE_BYTES;
    return isPlain ? new ConnectFraming(bare.binary) : undefined;
  }
  const enveloped = isHttp2 && grpc.parseContentType(type);
  if (!enveloped || !isIdentity(headers["grpc-encoding"])) return undefined;
  if (!isTimeout(grpc, headers["grpc-timeout"])) return undefined;
  return new GrpcFraming(enveloped.binary, String(headers["grpc-accept-encoding"] ?? ""));
}

type Header = string | string[] | undefined;

function isIdentity(encoding: Header): boolean {
  return encoding === undefined || encoding === "identity";
}

/** A deadline ends only streams. A unary call is carried out, and its caller stops waiting. */
function isTimeout({ parseTimeout }: typeof connect | typeof grpc, value: Header): boolean {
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
    const type = this.isBinary ? connect.contentTypeUnaryProto : connect.contentTypeUnaryJson;
    const headers = { "content-type": type, "content-length": message.length, ...RPC_HEADERS };
    return [200, headers, message, undefined];
  }

  refuse(error: ConnectError): Answer {
    return connectRefusal(error);
  }
}

export function connectRefusal(error: ConnectError): Answer {
  const body = connect.errorToJsonBytes(error, undefined);
  const headers = {
    ...RPC_HEADERS,
    ...Object.fromEntries(error.metadata),
    "content-type": connect.contentTypeUnaryJson,
    "content-length": body.length,
  };
  return [connect.codeToHttpStatus(error.code), headers, body, undefined];
}

const GRPC_OK = { "grpc-status": grpc.grpcStatusOk };

class GrpcFraming implements Framing {
  readonly isBinary: boolean;
  readonly #headers: OutgoingHttpHeaders;

  constructor(isBinary: boolean, accepted: string) {
    this.isBinary = isBinary;
    const type = isBinary ? grpc.contentTypeProto : grpc.contentTypeJson;
    this.#headers = { "content-type": type, ...RPC_HEADERS };
    // This names what an envelope would be compressed with, if its flag said that it was.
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
    return [200, this.#headers, envelop(message), GRPC_OK];
  }

  refuse(error: ConnectError): Answer {
    const trailers = Object.fromEntries(grpc.setTrailerStatus(new Headers(), error));
    return [200, this.#headers, undefined, trailers];
  }
}
