import type { FoldedName } from "../../protocol/names/name.js";
import { keyFingerprint } from "../../protocol/signing/fingerprint.js";
import type { Identity } from "../keys/identity.js";
// The type alone, so that a page which never meets a phrase does not load the word list.
import type { RecoveryPhrase } from "../keys/phrase.js";
import type { Connection } from "../net/connection.js";
import type { Reader } from "../read/reader.js";
import type { Journals } from "./journal.js";
import type { OwnName } from "./own-name.js";
import { type RecoveryPlan, writeRecovery } from "./recovery-write.js";

/** Makes recovery changes, and brings the caller's own pin along. */
export class Recoverer {
  readonly #connection: Connection;
  readonly #reader: Reader;
  readonly #own: OwnName;
  readonly #changes: Journals;

  constructor(connection: Connection, reader: Reader, own: OwnName, changes: Journals) {
    this.#changes = changes;
    this.#connection = connection;
    this.#reader = reader;
    this.#own = own;
  }

  async set(name: FoldedName, owner: Identity, phrase: RecoveryPhrase): Promise<number> {
    const plan = { operation: "set", signer: owner, heir: phrase.keyFor(name) } as const;
    const read = () => this.#own.checked(name, owner);
    return this.#followed(
      name,
      await writeRecovery(this.#connection, this.#changes, read, plan),
      plan.heir,
    );
  }

  /** Without a successor, this removes the recovery key. */
  async retire(name: FoldedName, phrase: RecoveryPhrase, next?: RecoveryPhrase): Promise<number> {
    const [signer, heir] = [phrase.keyFor(name), next?.keyFor(name)];
    const operation = heir ? "replace" : "remove";
    return this.#followed(name, await this.#write(name, { operation, signer, heir }), heir);
  }

  async recover(name: FoldedName, phrase: RecoveryPhrase, heir: Identity): Promise<void> {
    const signer = phrase.keyFor(name);
    await this.#write(name, { operation: "recover", signer, heir });
    await this.#reader.accept(name, {
      fingerprint: keyFingerprint(heir.publicKey.scheme, heir.keyFile),
      recoveryKey: signer.publicKey.key,
    });
  }

  /** The phrase outranks whatever is pinned. */
  #write(name: FoldedName, plan: RecoveryPlan): Promise<number> {
    return writeRecovery(this.#connection, this.#changes, () => this.#reader.unchecked(name), plan);
  }

  /** The change stands even if this look fails, and the next read then says why. */
  async #followed(name: FoldedName, revision: number, heir?: Identity): Promise<number> {
    try {
      const { owner, recovery } = (await this.#reader.checked(name)).claim;
      if (heir && !recovery.pinned) {
        await this.#reader.accept(name, { key: owner.key, recoveryKey: heir.publicKey.key });
      }
    } catch {
      // A pin store's failure, too, must not pass for a change that was not made.
    }
    return revision;
  }
}
