import { sleep } from "../../client/net/connection.js";
import { messageOf } from "../../protocol/base/errors.js";
import { KeyedMutex } from "../../protocol/base/keyed-mutex.js";
import { type Checkpoint, openCheckpoint } from "../../protocol/log/checkpoint.js";
import { LogFault } from "../../protocol/log/fields.js";
import {
  formatNote,
  formatSignatures,
  type NoteSignature,
  type NoteSigner,
  signatureBy,
  signNote,
  type VerifierKey,
} from "../../protocol/log/note.js";
import { EMPTY_TREE, isConsistent } from "../../protocol/log/tree.js";
import { RecordedFault } from "../replica/evidence.js";
import type { Folder } from "../replica/folder.js";
import type { LogFiles } from "../replica/log-files.js";
import { Replica, readCheckpoint } from "../replica/replica.js";
import { type CosignRequest, Declined, notYet } from "./request.js";

const COSIGNED = "cosigned";
/** How long a request waits for the replay, which then goes on without it. */
const REPLAY_WAIT_MS = 3000;

interface FollowedLogOptions {
  key: VerifierKey;
  files: LogFiles;
  folder: Folder;
  signer: NoteSigner;
  warn(message: string): void;
}

/** One log, as its witness knows it. */
export class FollowedLog {
  readonly #options: FollowedLogOptions;
  readonly #mutex = new KeyedMutex<string>();
  #cosigned: Checkpoint | undefined;
  #replica: Replica | undefined;
  /** Settles, without an error, when the replay under way ends. */
  #busy: Promise<void> | undefined;
  #lastWarning = "";

  private constructor(options: FollowedLogOptions, cosigned: Checkpoint | undefined) {
    this.#options = options;
    this.#cosigned = cosigned;
  }

  static async open(options: FollowedLogOptions): Promise<FollowedLog> {
    return new FollowedLog(options, await readCheckpoint(options.folder, COSIGNED));
  }

  /** The latest checkpoint that was cosigned, with the log's signature and ours. */
  get cosigned(): string | undefined {
    return this.#cosigned && formatNote(this.#cosigned.note);
  }

  /** Replays what the log has published, so that its first request finds little left to do. */
  catchUp(): void {
    const { files, key } = this.#options;
    this.#replay(async () => {
      const signed = await files.checkpoint(key).catch(() => undefined);
      return signed ? [openCheckpoint(signed, [key])] : [];
    });
  }

  /** Returns the cosignature's line. */
  async cosign(request: CosignRequest): Promise<string> {
    const { checkpoint } = request;
    const logSignature = this.#signatureOf(checkpoint);
    if (request.oldSize > checkpoint.size)
      throw new Declined(400, "the old size is above the checkpoint's");
    this.#checkFollows(request);
    await this.#replayInTime(checkpoint);
    return this.#mutex.run(COSIGNED, async () => {
      // Another request may have been cosigned meanwhile.
      this.#checkFollows(request);
      const { text } = checkpoint.note;
      const cosignature = signNote(this.#options.signer, text, new Date());
      const note = { text, signatures: [logSignature, cosignature] };
      if (checkpoint.size !== this.#cosigned?.size)
        await this.#options.folder.replace(COSIGNED, formatNote(note));
      this.#cosigned = { ...checkpoint, note };
      return formatSignatures([cosignature]);
    });
  }

  #signatureOf({ note }: Checkpoint): NoteSignature {
    try {
      const signature = signatureBy(this.#options.key, note);
      if (signature) return signature;
    } catch {
      // A false signature is refused like none.
    }
    throw new Declined(403, "the checkpoint is not signed by the key that this witness knows");
  }

  #checkFollows({ oldSize, consistency, checkpoint }: CosignRequest): void {
    const latest = this.#cosigned ?? EMPTY_TREE;
    if (oldSize !== latest.size)
      throw new Declined(409, `${latest.size}`, { "content-type": "text/x.tlog.size" });
    if (isConsistent(latest, checkpoint, consistency)) return;
    // Anyone can send a false proof. The replay finds out whether the log forked, and keeps that.
    if (!this.#busy) this.#replay(async () => [checkpoint]);
    throw new Declined(422, "the checkpoint does not follow from the one cosigned before");
  }

  async #replayInTime(checkpoint: Checkpoint): Promise<void> {
    const timer = new AbortController();
    const late = sleep(REPLAY_WAIT_MS, timer.signal).then(() => {
      throw notYet("this witness is still replaying the log");
    });
    late.catch(() => {});
    try {
      while (this.#busy) await Promise.race([this.#busy, late]);
      await Promise.race([this.#replay(async () => [checkpoint]), late]);
    } catch (error) {
      if (error instanceof Declined) throw error;
      // The paths in a message are for the witness's operator.
      if (error instanceof RecordedFault) throw new Declined(422, error.fault);
      if (error instanceof LogFault) throw new Declined(422, error.message);
      throw notYet("this witness could not replay the log");
    } finally {
      timer.abort();
    }
  }

  #replay(checkpoints: () => Promise<Checkpoint[]>): Promise<void> {
    const { key, files, folder, warn } = this.#options;
    const work = (async () => {
      this.#replica ??= await Replica.open(key, files, folder);
      const offered = await checkpoints();
      if (offered.length === 0) return;
      // The replica has seen what was cosigned, unless its files were lost.
      const known = this.#cosigned && !this.#replica.seen ? [this.#cosigned] : [];
      await this.#replica.advance([...known, ...offered]);
    })();
    this.#busy = work
      .then(() => "", messageOf)
      .then((warning) => {
        if (warning && warning !== this.#lastWarning) warn(`${key.name}: ${warning}`);
        [this.#lastWarning, this.#busy] = [warning, undefined];
      });
    return work;
  }
}
