// A verified copy of one log, which an audit and a witness both build on. signed-tree.ts checks
// what is downloaded against a checkpoint, replay.ts checks the entries against the log's rules,
// and journal.ts stores those that pass. A fork or a false entry is saved as evidence
// (evidence.ts).

import { equalBytes } from "../../protocol/base/bytes.js";
import { type Checkpoint, parseCheckpoint } from "../../protocol/log/checkpoint.js";
import { LogFault } from "../../protocol/log/fields.js";
import { formatNote, type VerifierKey } from "../../protocol/log/note.js";
import { forkFault } from "./client-evidence.js";
import { type Evidence, entryFault, saveEvidence } from "./evidence.js";
import type { Folder } from "./folder.js";
import { Journal } from "./journal.js";
import type { LogFiles } from "./log-files.js";
import { Replay } from "./replay.js";
import { SignedTree } from "./signed-tree.js";

const SEEN = "checkpoint";

export type OnProgress = (entries: number, total: number) => void;

/**
 * Keeps the longest checkpoint that it has seen, and that checkpoint's
 * entries as far as they have passed. Call one method at a time.
 */
export class Replica {
  readonly replay: Replay = new Replay();
  readonly #log: VerifierKey;
  readonly #files: LogFiles;
  readonly #folder: Folder;
  readonly #journal: Journal;
  #seen: Checkpoint | undefined;

  private constructor(log: VerifierKey, files: LogFiles, folder: Folder) {
    this.#log = log;
    this.#files = files;
    this.#folder = folder;
    this.#journal = new Journal(folder);
  }

  static async open(log: VerifierKey, files: LogFiles, folder: Folder): Promise<Replica> {
    const replica = new Replica(log, files, folder);
    replica.#seen = await readCheckpoint(folder, SEEN);
    // Without their checkpoint, nothing says which history old entries are of.
    if (!replica.#seen) await replica.#journal.clear();
    for await (const entries of replica.#journal.read()) {
      for (const entry of entries) replica.replay.add(entry, true);
    }
    return replica;
  }

  get seen(): Checkpoint | undefined {
    return this.#seen;
  }

  /** Checks that the checkpoints, which the log signed, are of its one history, and replays it. */
  async advance(checkpoints: Checkpoint[], onProgress?: OnProgress): Promise<void> {
    const all = [...(this.#seen ? [this.#seen] : []), ...checkpoints];
    const longest = all.reduce((a, b) => (b.size > a.size ? b : a));
    const tree = new SignedTree(longest, (tile) => this.#files.tile(this.#log, tile));
    for (const other of all) {
      const start = await tree.start(other.size);
      if (equalBytes(start.root, other.root)) continue;
      const fault = forkFault(other, longest);
      throw await this.#record({ kind: "fork", fault, checkpoints: [other, longest], start });
    }
    if (longest !== this.#seen) await this.#folder.replace(SEEN, formatNote(longest.note));
    this.#seen = longest;
    try {
      for await (const entries of tree.entries(this.replay.size)) {
        await this.#take(entries, tree, longest);
        onProgress?.(this.replay.size, longest.size);
      }
    } finally {
      await this.#journal.flush();
    }
  }

  async #take(entries: Uint8Array[], tree: SignedTree, checkpoint: Checkpoint): Promise<void> {
    const first = this.replay.size;
    try {
      for (const entry of entries) this.replay.add(entry);
    } catch (error) {
      const index = this.replay.size;
      await this.#journal.append(entries.slice(0, index - first));
      if (!(error instanceof LogFault)) throw error;
      throw await this.#record({
        kind: "entry",
        fault: entryFault(index, error),
        checkpoints: [checkpoint],
        start: await tree.start(index + 1),
        entries: this.#entriesUpTo(entries[index - first] as Uint8Array),
      });
    }
    await this.#journal.append(entries);
  }

  async *#entriesUpTo(last: Uint8Array): AsyncGenerator<Uint8Array[]> {
    await this.#journal.flush();
    yield* this.#journal.read();
    yield [last];
  }

  #record(evidence: Omit<Evidence, "log">): Promise<LogFault> {
    return saveEvidence(this.#folder, { ...evidence, log: this.#log });
  }
}

/** A damaged checkpoint must not pass for none, which would accept any history. */
export async function readCheckpoint(
  folder: Folder,
  name: string,
): Promise<Checkpoint | undefined> {
  const text = await folder.text(name);
  try {
    return text === undefined ? undefined : parseCheckpoint(text);
  } catch {
    throw new Error(`${folder.pathOf(name)} is damaged; restore it from a backup`);
  }
}
