// A witness (c2sp.org/tlog-witness) that also replays each log. It cosigns a checkpoint only if
// that extends the last one it cosigned and all its entries keep the log's rules, and it saves the
// checkpoint before it answers. followed-log.ts decides for one log, and http.ts is the interface.

import { hash } from "node:crypto";
import { backoffMs, sleep } from "../../client/net/connection.js";
import { messageOf } from "../../protocol/base/errors.js";
import {
  formatVerifierKey,
  type NoteSigner,
  parseVerifierKey,
  type VerifierKey,
} from "../../protocol/log/note.js";
import { parsePolicy } from "../../protocol/log/policy.js";
import type { Folder } from "../replica/folder.js";
import { LogFiles } from "../replica/log-files.js";
import { FollowedLog } from "./followed-log.js";
import { Declined, notYet, parseRequest } from "./request.js";

const KEY = "key";
/** A server that is not up yet is asked about every three seconds. */
const MAX_BACKOFF_STEPS = 4;

export interface LogToFollow {
  server: string;
  /** The default is the key that the server had at first contact. */
  key?: VerifierKey | undefined;
}

interface WitnessOptions {
  signer: NoteSigner;
  folder: Folder;
  tell(message: string): void;
  warn(message: string): void;
}

/** Cosigns the logs that it is told to follow, and reads from no other address. */
export class Witness {
  readonly #options: WitnessOptions;
  /** By the hash of the origin. A cosignature does not name the log's key, so an origin has one log. */
  readonly #logs = new Map<string, FollowedLog>();
  #awaitingKeys = 0;

  constructor(options: WitnessOptions) {
    this.#options = options;
  }

  /** A key that is not known yet is fetched in the background, since the server may start later. */
  async follow({ server, key }: LogToFollow, signal: AbortSignal): Promise<void> {
    const files = new LogFiles(server);
    const saved = await this.#pins(files).text(KEY);
    const known = key ?? (saved === undefined ? undefined : parseVerifierKey("log", saved.trim()));
    if (known) await this.#add(files, known);
    else void this.#discoverKey(files, signal);
  }

  addCheckpoint(body: string): Promise<string> {
    const request = parseRequest(body);
    const log = this.#logs.get(hash("sha256", request.checkpoint.origin));
    if (log) return log.cosign(request);
    if (this.#awaitingKeys > 0) throw notYet("this witness has not reached all of its logs yet");
    throw new Declined(404, "this witness does not follow that log");
  }

  cosigned(originHash: string): string | undefined {
    return this.#logs.get(originHash)?.cosigned;
  }

  async #discoverKey(files: LogFiles, signal: AbortSignal): Promise<void> {
    this.#awaitingKeys++;
    for (let attempt = 0; !signal.aborted; attempt++) {
      try {
        const policy = await files.policy();
        const log = policy && parsePolicy(policy).logs[0];
        if (!log) throw new Error(`${files.server} has no log`);
        await this.#add(files, log.key);
        break;
      } catch (error) {
        if (attempt === 0) this.#options.warn(`${messageOf(error)}; still trying`);
        await sleep(backoffMs(Math.min(attempt, MAX_BACKOFF_STEPS)), signal);
      }
    }
    this.#awaitingKeys--;
  }

  async #add(files: LogFiles, key: VerifierKey): Promise<void> {
    const { signer, folder, tell, warn } = this.#options;
    const own = folder.within(`log ${key.name}`);
    const log = await FollowedLog.open({ key, files, folder: own, signer, warn });
    const originHash = hash("sha256", key.name);
    if (this.#logs.has(originHash))
      throw new Error(`the log of ${files.server} has the name of one that is followed already`);
    this.#logs.set(originHash, log);
    log.catchUp();
    await this.#pins(files).replace(KEY, `${formatVerifierKey(key)}\n`);
    tell(`following ${formatVerifierKey(key)} at ${files.server}`);
  }

  #pins({ server }: LogFiles): Folder {
    return this.#options.folder.within(`server ${server}`);
  }
}
