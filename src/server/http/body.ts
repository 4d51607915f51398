// Reads a request's body up to a limit, and drains one that will not be read.

import type { IncomingMessage } from "node:http";
import { DensysError, type Refusal } from "../../protocol/base/errors.js";
import type { Request, Response } from "../base/exchange.js";
import { DISCARD_TIMEOUT_MS } from "../base/limits.js";

/** Reads at most `limit` bytes. A body that says it is longer is refused before any is read. */
export function readBody(
  request: Request,
  limit: number,
  tooLarge: () => Refusal,
): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    if (Number(request.headers["content-length"]) > limit) return reject(tooLarge());
    const chunks: Buffer[] = [];
    let length = 0;
    const onData = (chunk: Buffer): void => {
      length += chunk.length;
      if (length <= limit) return void chunks.push(chunk);
      request.off("data", onData);
      reject(tooLarge());
    };
    const onAborted = (): void =>
      reject(new DensysError("malformed_request", "the body was cut off; send it again"));
    (request as IncomingMessage)
      .on("data", onData)
      .on("aborted", onAborted)
      .on("end", () => resolve(Buffer.concat(chunks)));
  });
}

export function hasBody(request: Request): boolean {
  if ("stream" in request) return !request.stream.endAfterHeaders;
  return "content-length" in request.headers || "transfer-encoding" in request.headers;
}

/** Call once answered. Hanging up at once would reset the connection and lose the answer. */
export function discardRest(request: Request, response: Response): void {
  if (request.complete) return;
  // A request that its reader gave up on has let go of its socket.
  const connection = "stream" in response ? response.stream : (request.socket ?? response.socket);
  const timer = setTimeout(() => request.complete || connection?.destroy(), DISCARD_TIMEOUT_MS);
  timer.unref();
  request.resume();
}
