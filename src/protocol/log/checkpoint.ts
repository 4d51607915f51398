// A checkpoint (c2sp.org/tlog-checkpoint) is a signed note that says how long a log is and what
// it holds. Its text is three lines: the log's name, its number of entries, and its root hash.

import { base64 } from "@scure/base";
import { quote } from "../base/text.js";
import { HASH_BYTES, LogFault } from "./fields.js";
import {
  decodeBase64,
  formatNote,
  type Note,
  type NoteSigner,
  parseNote,
  signatureBy,
  signNote,
  type VerifierKey,
} from "./note.js";
import type { TreeHead } from "./tree.js";

export interface Checkpoint extends TreeHead {
  /** The log's name, which is also its key's. */
  origin: string;
  note: Note;
}

export function signCheckpoint(log: NoteSigner, { size, root }: TreeHead): string {
  const text = `${log.name}\n${size}\n${base64.encode(root)}\n`;
  return formatNote({ text, signatures: [signNote(log, text, new Date(0))] });
}

/** Reads a checkpoint without looking at its signatures. Lines after the third mean nothing here. */
export function parseCheckpoint(signed: string): Checkpoint {
  const note = parseNote(signed);
  const [, origin, digits, encoded = ""] =
    /^([^\n]+)\n(0|[1-9]\d*)\n([^\n]+)\n(?:[^\n]+\n)*$/.exec(note.text) ?? [];
  const [size, root] = [Number(digits), decodeBase64(encoded)];
  if (origin && Number.isSafeInteger(size) && root?.length === HASH_BYTES) {
    return { origin, size, root, note };
  }
  throw new LogFault("the checkpoint is not a log's name, a size and a root hash");
}

/** Reads a checkpoint that one of `logs` has to have signed. If several have, it is the first one's. */
export function openCheckpoint(
  signed: string,
  logs: VerifierKey[],
): Checkpoint & { log: VerifierKey } {
  const checkpoint = parseCheckpoint(signed);
  const { origin, note } = checkpoint;
  const [log] = logs.filter((key) => key.name === origin && signatureBy(key, note));
  if (log) return { ...checkpoint, log };
  throw new LogFault(`the checkpoint of ${quote(origin)} is not signed by the expected log key`);
}
