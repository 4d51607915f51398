// routes/ has the HTTP routes other than RPC: the REST interface here, the keyserver, the log's
// files, the pages and the OpenAPI description. ../router.ts has charged for a request before it
// gets here. A refusal is answered in plain text, with the status that protocol/ gives its reason.

import type { WriteRequest } from "../../phonebook/write/authorize.js";
import { DensysError, type Refusal } from "../../protocol/base/errors.js";
import { MAX_ARMORED_BYTES, MAX_FILE_BYTES, SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import { type FileName, pkiTooLarge } from "../../protocol/records/files.js";
import {
  isRead,
  type Request,
  type Response,
  refuseMethod,
  send,
  sendError,
  sendPreflight,
  sendText,
} from "../base/exchange.js";
import type { Services } from "../base/services.js";
import { discardRest, readBody } from "../http/body.js";
import { etagOf, isCached, preconditionOf } from "../http/etag.js";
import { decodeSegment } from "../http/request-path.js";

const METHODS = "GET, HEAD, POST, DELETE, OPTIONS";
const WRITES = new Map<string | undefined, "put" | "delete">([
  ["POST", "put"],
  ["DELETE", "delete"],
]);

/** `/<name>/key`, `/<name>/pki` and `/<name>/gua`. */
export async function serveFile(
  { phonebook, sources, telemetry }: Services,
  request: Request,
  response: Response,
  segment: string,
  file: FileName,
): Promise<void> {
  const operation = isRead(request) ? "get" : WRITES.get(request.method);
  if (!operation) {
    if (request.method === "OPTIONS") return sendPreflight(request, response, METHODS);
    return refuseMethod(response, METHODS);
  }
  const startedAt = performance.now();
  try {
    const source = sources.of(request);
    const name = decodeSegment(segment);
    if (operation === "get") {
      sendFile(request, response, (await phonebook.getContent(source, name, file)).content);
    } else {
      const write = await readWrite(request, operation, file);
      const { revision, notice } = await phonebook.write(source, name, write);
      sendText(response, 202, `accepted as revision ${revision}${notice ? `; ${notice}` : ""}`);
    }
    telemetry.finished("rest", operation, startedAt);
  } catch (error) {
    sendError(response, error);
    discardRest(request, response);
    telemetry.finished("rest", operation, startedAt, error);
  }
}

function sendFile(request: Request, response: Response, content: Uint8Array): void {
  const etag = etagOf(content);
  const headers = {
    "content-type": "application/octet-stream",
    "content-length": content.length,
    "x-content-type-options": "nosniff",
    "cache-control": "no-cache",
    etag,
    "access-control-allow-origin": "*",
    "access-control-expose-headers": "ETag",
  };
  if (isCached(request, etag)) send(response, 304, headers);
  else send(response, 200, headers, content);
}

async function readWrite(
  request: Request,
  operation: "put" | "delete",
  file: FileName,
): Promise<WriteRequest> {
  const precondition = preconditionOf(request);
  if (operation === "put" && file === "pki") {
    const content = await readBody(request, MAX_ARMORED_BYTES, pkiTooLarge);
    return { kind: "pki-body", content, precondition };
  }
  const body = await readBody(request, SIGNATURE_BYTES + MAX_FILE_BYTES, tooLarge);
  const signature = body.subarray(0, SIGNATURE_BYTES);
  const content = body.subarray(SIGNATURE_BYTES);
  return { kind: "bare", operation, file, signature, content, precondition };
}

function tooLarge(): Refusal {
  return new DensysError(
    "too_large",
    `the body is too large; a file holds ${MAX_FILE_BYTES} bytes, not counting the signature`,
  );
}
