import { backoffMs, sleep } from "../../client/net/connection.js";
import { DensysError, messageOf } from "../../protocol/base/errors.js";
import { LogFault } from "../../protocol/log/fields.js";
import { keyIdOf, MAX_NOTE_LENGTH, type VerifierKey } from "../../protocol/log/note.js";
import { type Tile, tilePath } from "../../protocol/log/tiles.js";

/** The checkpoint is the longest of the files. */
const MAX_FILE_BYTES = MAX_NOTE_LENGTH;
const TIMEOUT_MS = 15_000;
const RETRIES = 3;

/** A server's public log files. Each is undefined if the server says that it has none. */
export class LogFiles {
  readonly server: string;

  constructor(server: string) {
    this.server = server;
  }

  async policy(): Promise<string | undefined> {
    return (await this.#get("policy"))?.toString();
  }

  async checkpoint(log: VerifierKey): Promise<string | undefined> {
    return (await this.#get(`${keyIdOf(log)}/checkpoint`))?.toString();
  }

  tile(log: VerifierKey, tile: Tile): Promise<Buffer | undefined> {
    return this.#get(`${keyIdOf(log)}/${tilePath(tile)}`);
  }

  async #get(path: string): Promise<Buffer | undefined> {
    for (let attempt = 0; ; attempt++) {
      try {
        return await download(`${this.server}/log/${path}`);
      } catch (cause) {
        if (cause instanceof LogFault) throw cause;
        const failure = cause instanceof DensysError ? cause : undefined;
        if (attempt < RETRIES) await sleep(backoffMs(attempt, failure));
        else {
          const why = messageOf((cause as Error).cause ?? cause);
          throw new DensysError("unreachable", `cannot read the log at ${this.server}: ${why}`);
        }
      }
    }
  }
}

async function download(url: string): Promise<Buffer | undefined> {
  // A redirect would let a log send its witness to any address. With "error" in place of
  // "manual", Node can lose the timeout to garbage collection.
  const response = await fetch(url, {
    redirect: "manual",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  if (!response.ok) {
    await response.body?.cancel();
    if (response.status === 404) return undefined;
    const seconds = Math.min(Number(response.headers.get("retry-after")) || 0, TIMEOUT_MS / 1000);
    throw new DensysError("unavailable", `it answers with the status ${response.status}`, {
      retryAfterSeconds: Math.max(seconds, 0),
    });
  }
  const chunks: Uint8Array[] = [];
  let length = 0;
  for await (const chunk of response.body ?? []) {
    length += chunk.length;
    if (length > MAX_FILE_BYTES) throw new LogFault(`${url} is longer than any file of a log`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
