import type { FoldedName } from "../../protocol/names/name.js";
import { keyFingerprint } from "../../protocol/signing/fingerprint.js";
import type { Journals } from "../journal/journal.js";
import type { Identity } from "../keys/identity.js";
// The type alone, so that a page which never meets a phrase does not load the word list.
import type { RecoveryPhrase } from "../keys/phrase.js";
import type { Connection } from "../net/connection.js";
import type { Reader } from "../read/reader.js";
import type { OwnName } from "./own-name.js";
import { type RecoveryPlan, writeRecovery } from "./recovery-write.js";

/** Makes recovery changes, and updates the caller's own pin. */
export class Recoverer {
  readonly #connection: Connection;
  readonly #reader: Reader;
  readonly #own: OwnName;
  readonly #journals: Journals;

  constructor(connection: Connection, reader: Reader, own: OwnName, journals: Journals) {
    this.#journals = journals;
    this.#connection = connection;
    this.#reader = reader;
    this.#own = own;
  }

  async set(name: FoldedName, owner: Identity, phrase: RecoveryPhrase): Promise<number> {
    const plan = { operation: "set", signer: owner, successor: phrase.keyFor(name) } as const;
    const read = () => this.#own.checked(name, owner);
    return this.#followed(
      name,
      await writeRecovery(this.#connection, this.#journals, read, plan),
      plan.successor,
    );
  }

  /** Without a successor, this removes the recovery key. */
  async retire(name: FoldedName, phrase: RecoveryPhrase, next?: RecoveryPhrase): Promise<number> {
    const [signer, successor] = [phrase.keyFor(name), next?.keyFor(name)];
    const operation = successor ? "replace" : "remove";
    return this.#followed(
      name,
      await this.#write(name, { operation, signer, successor }),
      successor,
    );
  }

  async recover(name: FoldedName, phrase: RecoveryPhrase, successor: Identity): Promise<void> {
    const signer = phrase.keyFor(name);
    await this.#write(name, { operation: "recover", signer, successor });
    await this.#reader.accept(name, {
      fingerprint: keyFingerprint(successor.publicKey.scheme, successor.keyFile),
      recoveryKey: signer.publicKey.key,
    });
  }

  /** For changes that the phrase signs. They must work whatever is pinned, so no pin is checked. */
  #write(name: FoldedName, plan: RecoveryPlan): Promise<number> {
    return writeRecovery(
      this.#connection,
      this.#journals,
      () => this.#reader.unchecked(name),
      plan,
    );
  }

  /** Moves the pin on after a change. If that fails the change still stands, so nothing is thrown. */
  async #followed(name: FoldedName, revision: number, successor?: Identity): Promise<number> {
    try {
      const { owner, recovery } = (await this.#reader.checked(name)).claim;
      if (successor && !recovery.pinned) {
        await this.#reader.accept(name, { key: owner.key, recoveryKey: successor.publicKey.key });
      }
    } catch {
      // The next read reports the cause.
    }
    return revision;
  }
}
