import { isUtf8 } from "node:buffer";
import { createServer, type IncomingMessage, type Server } from "node:http";
import { messageOf } from "../../protocol/base/errors.js";
import { LogFault } from "../../protocol/log/fields.js";
import { Declined, MAX_REQUEST_BYTES } from "./request.js";
import type { Witness } from "./witness.js";

const MAX_CONNECTIONS = 512;
const REQUEST_TIMEOUT_MS = 10_000;
const HEADERS = {
  "content-type": "text/plain; charset=utf-8",
  "cache-control": "no-store",
  "x-content-type-options": "nosniff",
};

/** The HTTP interface of c2sp.org/tlog-witness. */
export function witnessServer(witness: Witness, warn: (message: string) => void): Server {
  const limits = { requestTimeout: REQUEST_TIMEOUT_MS, connectionsCheckingInterval: 1000 };
  const server = createServer(limits, async (request, response) => {
    try {
      const body = await answer(witness, request);
      response.writeHead(200, HEADERS).end(body);
    } catch (error) {
      const { status, headers, message } = declined(error, warn);
      response.writeHead(status, { ...HEADERS, ...headers }).end(`${message}\n`);
    }
  });
  server.maxConnections = MAX_CONNECTIONS;
  return server;
}

async function answer(witness: Witness, request: IncomingMessage): Promise<string> {
  const [path = ""] = (request.url ?? "").split("?");
  if (path === "/add-checkpoint") {
    allow(request, "POST");
    return witness.addCheckpoint(await textOf(request));
  }
  const cosigned = witness.cosigned(/^\/([0-9a-f]{64})\/checkpoint$/.exec(path)?.[1] ?? "");
  if (!cosigned) throw new Declined(404, "this is a witness; a log posts to /add-checkpoint");
  allow(request, "GET", "HEAD");
  return cosigned;
}

function allow({ method = "" }: IncomingMessage, ...methods: string[]): void {
  if (!methods.includes(method))
    throw new Declined(405, `use ${methods[0]}`, { allow: methods.join(", ") });
}

/** What comes after the limit is dropped as it arrives, until the request times out. */
function textOf(request: IncomingMessage): Promise<string> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let length = 0;
    request
      .on("data", (chunk: Buffer) => {
        length += chunk.length;
        if (length <= MAX_REQUEST_BYTES) chunks.push(chunk);
        else reject(new Declined(413, `a request has at most ${MAX_REQUEST_BYTES} bytes`));
      })
      .on("error", () => reject(new Declined(400, "the request was cut off")))
      .on("end", () => {
        const body = Buffer.concat(chunks);
        if (isUtf8(body)) resolve(body.toString());
        else reject(new Declined(400, "the request is not UTF-8"));
      });
  });
}

function declined(error: unknown, warn: (message: string) => void): Declined {
  if (error instanceof Declined) return error;
  if (error instanceof LogFault) return new Declined(400, error.message);
  warn(messageOf(error));
  return new Declined(500, "this witness has failed; its operator can see why");
}
