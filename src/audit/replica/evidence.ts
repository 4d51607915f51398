// Evidence is what a log signed, arranged so that anyone can check a fault without the server.
// It is a line of JSON and, for a false entry, a line of base64 for each bundle up to that entry.

import { base64 } from "@scure/base";
import { equalBytes } from "../../protocol/base/bytes.js";
import { type Checkpoint, openCheckpoint } from "../../protocol/log/checkpoint.js";
import { LogFault } from "../../protocol/log/fields.js";
import {
  decodeBase64,
  formatNote,
  formatVerifierKey,
  parseVerifierKey,
  type VerifierKey,
} from "../../protocol/log/note.js";
import { decodeBundle, encodeBundle } from "../../protocol/log/tiles.js";
import { isConsistent, TreeEdge } from "../../protocol/log/tree.js";
import { checkClientEvidence, type Finding, forkFault } from "./client-evidence.js";
import type { Folder } from "./folder.js";
import { Replay } from "./replay.js";

const FORMAT = "densys-evidence-1";
/** Room for a policy, two notes and their proofs. */
const MAX_CLIENT_EVIDENCE_LENGTH = 1_048_576;

export interface Evidence {
  /** A fault such as a withheld file is "unsigned": only whoever saw it knows that it happened. */
  kind: "fork" | "entry" | "unsigned";
  log: VerifierKey;
  fault: string;
  /** For a fork, the shorter first. */
  checkpoints: Checkpoint[];
  /** The last checkpoint's root at the first one's size, or just after the false entry. */
  start?: { root: Uint8Array; consistency: Uint8Array[] };
  entries?: AsyncIterable<Uint8Array[]>;
}

/** A fault whose evidence has been saved. */
export class RecordedFault extends LogFault {
  readonly fault: string;

  constructor(fault: string, path: string) {
    super(`${fault}; the evidence is in ${path}`);
    this.fault = fault;
  }
}

/** The first proof of each kind stays, so a log that goes on lying cannot fill the disk. */
export async function saveEvidence(folder: Folder, evidence: Evidence): Promise<RecordedFault> {
  const name = `evidence-${evidence.kind}.txt`;
  if (evidence.kind === "unsigned" || !(await folder.has(name)))
    await folder.replace(name, linesOf(evidence));
  return new RecordedFault(evidence.fault, folder.pathOf(name));
}

export function entryFault(index: number, fault: LogFault): string {
  return `entry ${index} breaks the log's rules: ${fault.message}`;
}

/** What the lines of an audit's, a witness's or a client's evidence prove. */
export async function checkEvidence(
  lines: AsyncIterable<string> | Iterable<string>,
): Promise<Finding> {
  const [edge, replay] = [new TreeEdge(), new Replay()];
  let header: Header | undefined;
  let fault: string | undefined;
  let ofClient = "";
  for await (const line of lines) {
    if (ofClient || (!header && !isHeader(line))) {
      ofClient += `${line}\n`;
      if (ofClient.length > MAX_CLIENT_EVIDENCE_LENGTH) throw notEvidence();
    } else if (!header) header = parseHeader(line);
    else {
      for (const entry of decodeBundle(bytesOf(line))) {
        edge.append(entry);
        fault ??= faultOf(replay, entry);
      }
    }
  }
  if (!header) return checkClientEvidence(ofClient);
  const { log, first, last, root, consistency } = header;
  if (fault)
    return { log, fault: isConsistent(edge.head(), last, consistency) ? fault : undefined };
  const isFork =
    first.size > 0 &&
    isConsistent({ size: first.size, root }, last, consistency) &&
    !equalBytes(root, first.root);
  return { log, fault: isFork ? forkFault(first, last) : undefined };
}

async function* linesOf(evidence: Evidence): AsyncGenerator<string> {
  const { log, fault, checkpoints, start, entries = [] } = evidence;
  const header = {
    format: FORMAT,
    log: formatVerifierKey(log),
    fault,
    checkpoints: checkpoints.map(({ note }) => formatNote(note)),
    root: start && base64.encode(start.root),
    consistency: start?.consistency.map((hash) => base64.encode(hash)),
  };
  yield `${JSON.stringify(header)}\n`;
  for await (const some of entries) yield `${Buffer.from(encodeBundle(some)).toString("base64")}\n`;
}

interface Header {
  log: VerifierKey;
  first: Checkpoint;
  last: Checkpoint;
  root: Uint8Array;
  consistency: Uint8Array[];
}

function isHeader(line: string): boolean {
  return line.includes(`"${FORMAT}"`);
}

function parseHeader(line: string): Header {
  try {
    const { format, log: key, checkpoints, root = "", consistency = [] } = JSON.parse(line);
    if (format !== FORMAT) throw notEvidence();
    const log = parseVerifierKey("log", key);
    return {
      log,
      first: openCheckpoint(checkpoints[0], [log]),
      last: openCheckpoint(checkpoints.at(-1), [log]),
      root: bytesOf(root),
      consistency: consistency.map(bytesOf),
    };
  } catch (error) {
    throw error instanceof LogFault ? error : notEvidence();
  }
}

function faultOf(replay: Replay, entry: Uint8Array): string | undefined {
  try {
    replay.add(entry);
    return undefined;
  } catch (error) {
    if (error instanceof LogFault) return entryFault(replay.size, error);
    throw error;
  }
}

function bytesOf(text: string): Uint8Array {
  const bytes = decodeBase64(text);
  if (bytes) return bytes;
  throw notEvidence();
}

function notEvidence(): LogFault {
  return new LogFault(`this is not a whole ${FORMAT} file, as densys audit saves them`);
}
