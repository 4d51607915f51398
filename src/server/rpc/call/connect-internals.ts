// Everything that we use of Connect beyond its public API. No other file may import from
// "@connectrpc/connect/…", whose functions are marked private and do not follow semantic
// versioning. That is why package.json holds Connect at an exact version.
//
// We need them because we answer some calls ourselves (../fast/, stream-relay.ts and
// ../unknown-method.ts) and check messages before Connect decodes them (request-body.ts). With
// Connect's own parsers and encoders, those paths cannot drift from its wire format.
// test/server/connect-internals.test.ts says what an upgrade has removed.

import type { ContextValues, HandlerContext } from "@connectrpc/connect";
import type { UniversalServerRequest } from "@connectrpc/connect/protocol";
import { universalRequestFromNodeRequest } from "@connectrpc/connect-node";
import type { Request, Response } from "../../base/exchange.js";

export {
  type Compression,
  compressedFlag,
  compressionNegotiate,
  createMethodSerializationLookup,
  encodeEnvelope,
  readAllBytes,
  type UniversalHandler,
  type UniversalServerRequest,
  type UniversalServerResponse,
  validateUniversalHandlerOptions,
} from "@connectrpc/connect/protocol";
export {
  codeToHttpStatus,
  contentTypeStreamRegExp,
  contentTypeUnaryJson as connectJsonType,
  contentTypeUnaryProto as connectProtoType,
  contentTypeUnaryRegExp,
  endStreamFlag,
  endStreamToJson,
  errorToJsonBytes,
  parseContentType as parseConnectContentType,
  parseTimeout as parseConnectTimeout,
} from "@connectrpc/connect/protocol-connect";
export {
  contentTypeJson as grpcJsonType,
  contentTypeProto as grpcProtoType,
  grpcStatusOk,
  parseContentType as parseGrpcContentType,
  parseTimeout as parseGrpcTimeout,
  setTrailerStatus,
} from "@connectrpc/connect/protocol-grpc";
export { trailerFlag, trailerSerialize } from "@connectrpc/connect/protocol-grpc-web";

/**
 * The function that aborts a call's signal and stops its deadline's timer. Connect puts it on every
 * context, but leaves it out of the type.
 */
export function abortOf(context: HandlerContext): () => void {
  return (context as HandlerContext & { abort(): void }).abort;
}

/** Node's request in the form that Connect's handlers take. Throws if it is malformed. */
export function toUniversalRequest(
  request: Request,
  response: Response,
  values: ContextValues,
): UniversalServerRequest {
  // Connect builds a URL from `authority` if the request has one. We never use that URL's host, and
  // the real one may not parse: Node 20's HTTP/2 client sends an IPv6 address without brackets.
  Object.defineProperty(request, "authority", { value: "densys" });
  const universal = universalRequestFromNodeRequest(request, response, undefined, values);
  if ("stream" in request) return universal;
  // Connect's own iterator destroys an HTTP/1.1 request if it stops reading early. The rest of the
  // body could then not be drained.
  return { ...universal, body: request.iterator({ destroyOnReturn: false }) };
}
