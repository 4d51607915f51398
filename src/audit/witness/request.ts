import { type Checkpoint, parseCheckpoint } from "../../protocol/log/checkpoint.js";
import { HASH_BYTES, LogFault } from "../../protocol/log/fields.js";
import { decodeBase64, MAX_NOTE_LENGTH } from "../../protocol/log/note.js";

const MAX_PROOF_LINES = 63;
/** A checkpoint, and room for the lines before it. */
export const MAX_REQUEST_BYTES = MAX_NOTE_LENGTH + 4096;

export interface CosignRequest {
  /** What the log believes that the witness last cosigned. */
  oldSize: number;
  consistency: Uint8Array[];
  checkpoint: Checkpoint;
}

/** An answer other than a cosignature. */
export class Declined extends Error {
  readonly status: number;
  readonly headers: Record<string, string>;

  constructor(status: number, body: string, headers: Record<string, string> = {}) {
    super(body);
    this.status = status;
    this.headers = headers;
  }
}

export function notYet(why: string): Declined {
  return new Declined(503, `${why}; try again shortly`, { "retry-after": "1" });
}

/** The body of add-checkpoint (c2sp.org/tlog-witness). */
export function parseRequest(body: string): CosignRequest {
  const split = body.indexOf("\n\n");
  const [first = "", ...lines] = body.slice(0, Math.max(split, 0)).split("\n");
  const oldSize = Number(/^old (0|[1-9]\d*)$/.exec(first)?.[1]);
  if (!Number.isSafeInteger(oldSize) || lines.length > MAX_PROOF_LINES) {
    throw new LogFault(
      `send "old SIZE", at most ${MAX_PROOF_LINES} hashes, an empty line and a checkpoint`,
    );
  }
  const consistency = lines.map((line) => {
    const hash = decodeBase64(line);
    if (hash?.length === HASH_BYTES) return hash;
    throw new LogFault("a line of the consistency proof is not a hash in base64");
  });
  return { oldSize, consistency, checkpoint: parseCheckpoint(body.slice(split + 2)) };
}
