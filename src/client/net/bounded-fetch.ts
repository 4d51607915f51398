import { Code, ConnectError } from "@connectrpc/connect";
import { MAX_BATCH, MAX_FILE_BYTES } from "../../protocol/base/limits.js";

/** The largest honest answer is a full batch of `pki` files, each with a revocation and a proof. */
export const MAX_ANSWER_BYTES = MAX_BATCH * (2 * MAX_FILE_BYTES + 2048);

/** A flag byte, then the length of a streamed message in four bytes. */
const ENVELOPE_HEADER_BYTES = 5;

/** `fetch` that gives up on an answer, or a streamed message, once it has unpacked to too much. */
export const boundedFetch: typeof fetch = async (url, request) => {
  const response = await fetch(url, request);
  if (!response.body) return response;
  // The counter goes by the request's Content-Type, since a hostile server controls the response's.
  const type = new Headers(request?.headers).get("content-type");
  const count = type?.startsWith("application/connect+") ? messageCounter() : bodyCounter();
  const counted = new TransformStream<Uint8Array, Uint8Array>({
    transform(chunk, output) {
      count(chunk);
      output.enqueue(chunk);
    },
  });
  const { status, headers } = response;
  // With `redirect: "error"`, Node's own fetch forgets the signal once garbage has been collected.
  const body = response.body.pipeThrough(counted, { signal: request?.signal ?? undefined });
  return new Response(body, { status, headers });
};

function bodyCounter(): (chunk: Uint8Array) => void {
  let total = 0;
  return (chunk) => {
    total += chunk.length;
    checkLength(total);
  };
}

function messageCounter(): (chunk: Uint8Array) => void {
  let [headerBytes, length, toSkip] = [0, 0, 0];
  return (chunk) => {
    for (let at = 0; at < chunk.length; ) {
      if (toSkip > 0) {
        const skipped = Math.min(toSkip, chunk.length - at);
        at += skipped;
        toSkip -= skipped;
        continue;
      }
      length = headerBytes === 0 ? 0 : length * 256 + (chunk[at] as number);
      at++;
      if (++headerBytes < ENVELOPE_HEADER_BYTES) continue;
      checkLength(length);
      [headerBytes, toSkip] = [0, length];
    }
  };
}

function checkLength(length: number): void {
  if (length <= MAX_ANSWER_BYTES) return;
  throw new ConnectError(
    `the server's answer is over ${MAX_ANSWER_BYTES} bytes, which no densys server sends; check the server's URL`,
    Code.ResourceExhausted,
  );
}
