import { DensysError } from "../../protocol/errors.js";
import type { KeyChange } from "../../protocol/key-change.js";
import { MAX_BATCH } from "../../protocol/limits.js";
import type { RecoveryChange } from "../../protocol/recovery-change.js";
import { quote } from "../../protocol/text.js";
import type { Connection } from "../connection.js";
import { type Claim, malformed } from "../record.js";
import { keyChangeOf, recoveryChangeOf } from "./wire-changes.js";

/** Bounds the work that a lying server can cause. At ten changes a day, it lasts 68 years. */
export const MAX_CHANGES = 250_000;

interface Page<Change> {
  changes: Change[];
  more: boolean;
}

/** The changes that the server says led to a claim: in order, a page at a time, and unchecked. */
export class Changes {
  readonly #connection: Connection;
  readonly #claim: Claim;
  #pagesLeft = MAX_CHANGES / MAX_BATCH;

  constructor(connection: Connection, claim: Claim) {
    this.#connection = connection;
    this.#claim = claim;
  }

  ofOwnerKey(afterRevision: number, upTo = this.#claim.revision): AsyncGenerator<KeyChange> {
    const { name } = this.#claim;
    const fetchPage = async (after: bigint): Promise<Page<KeyChange>> => {
      const { changes, more } = await this.#connection.call((rpc, options) =>
        rpc.getKeyHistory({ name, afterRevision: after }, options),
      );
      return { changes: changes.map((change) => keyChangeOf(name, change)), more };
    };
    return this.#between(afterRevision, upTo, ({ revision }) => revision, fetchPage);
  }

  ofRecovery(afterCounter: number): AsyncGenerator<RecoveryChange> {
    const { name, recovery } = this.#claim;
    const fetchPage = async (after: bigint): Promise<Page<RecoveryChange>> => {
      const { changes, more } = await this.#connection.call((rpc, options) =>
        rpc.getRecoveryHistory({ name, afterCounter: after }, options),
      );
      return { changes: changes.map((change) => recoveryChangeOf(name, change)), more };
    };
    return this.#between(afterCounter, recovery.counter, ({ counter }) => counter, fetchPage);
  }

  async *#between<Change>(
    after: number,
    upTo: number,
    positionOf: (change: Change) => number,
    fetchPage: (after: bigint) => Promise<Page<Change>>,
  ): AsyncGenerator<Change> {
    const { name } = this.#claim;
    for (let position = after; position < upTo; ) {
      if (this.#pagesLeft-- <= 0) throw tooLong(name);
      const { changes, more } = await fetchPage(BigInt(position));
      if (changes.length > MAX_BATCH || (more && changes.length < MAX_BATCH)) {
        throw malformed(name, "has a page of history of the wrong length");
      }
      for (const change of changes) {
        if (positionOf(change) <= position) throw malformed(name, "has a history out of order");
        position = positionOf(change);
        if (position > upTo) return;
        yield change;
      }
      if (!more) return;
    }
  }
}

function tooLong(name: string): DensysError {
  return new DensysError(
    "not_verified",
    `the history of ${quote(name)} is endless, or longer than the ${MAX_CHANGES} changes that a client reads; get the fingerprint from its owner, and trust that`,
  );
}
