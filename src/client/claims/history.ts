import type {
  KeyChange as WireKeyChange,
  RecoveryChange as WireRecoveryChange,
} from "../../../gen/densys/v1/record_pb.js";
import { DensysError } from "../../protocol/base/errors.js";
import { KEY_BYTES, MAX_BATCH, MAX_FILE_BYTES } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import type { FoldedName } from "../../protocol/names/name.js";
import {
  type KeyChange,
  RECOVERY_SCHEME,
  type RecoveryChange,
} from "../../protocol/records/changes.js";
import {
  fromWire,
  WIRE_KEY_CHANGES,
  WIRE_RECOVERY_OPERATIONS,
  WIRE_SCHEMES,
} from "../../protocol/records/wire.js";
import type { Connection } from "../net/connection.js";
import { type Claim, dateOf, malformed, revisionOf } from "./claim.js";

/** Bounds the work that a lying server can cause. At ten changes a day, it lasts 68 years. */
export const MAX_CHANGES = 250_000;

interface Page<Change> {
  changes: Change[];
  more: boolean;
}

/** The changes that the server says led to a claim: in order, a page at a time, and unchecked. */
export class History {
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

// A history's entries, from the schema's messages. This checks their shape and no signature.

function keyChangeOf(name: FoldedName, change: WireKeyChange): KeyChange {
  const kind = fromWire(WIRE_KEY_CHANGES, change.kind);
  const previousScheme = fromWire(WIRE_SCHEMES, change.previousScheme);
  const scheme = fromWire(WIRE_SCHEMES, change.scheme);
  const { key, previousKey } = change;
  if (
    !kind ||
    !previousScheme ||
    !scheme ||
    previousKey.length !== KEY_BYTES ||
    key.length < KEY_BYTES ||
    key.length > MAX_FILE_BYTES
  ) {
    throw malformed(name, "has a malformed key history");
  }
  return {
    kind,
    revision: revisionOf(name, change.revision),
    time: dateOf(change.time),
    previousKey,
    previousScheme,
    key,
    scheme,
    previousKeySignature: change.previousKeySignature,
    keySignature: change.keySignature,
  };
}

function recoveryChangeOf(name: FoldedName, change: WireRecoveryChange): RecoveryChange {
  const operation = fromWire(WIRE_RECOVERY_OPERATIONS, change.operation);
  const ownerScheme = fromWire(WIRE_SCHEMES, change.ownerScheme);
  const scheme = operation === "recover" ? fromWire(WIRE_SCHEMES, change.scheme) : RECOVERY_SCHEME;
  const { content, ownerKey, recoveryKey, signature, newKeySignature } = change;
  if (
    !operation ||
    !ownerScheme ||
    !scheme ||
    ownerKey.length !== KEY_BYTES ||
    (operation !== "remove" && content.length < KEY_BYTES)
  ) {
    throw malformed(name, "has a malformed recovery history");
  }
  return {
    operation,
    counter: revisionOf(name, change.counter),
    revision: revisionOf(name, change.revision),
    time: dateOf(change.time),
    ownerKey,
    ownerScheme,
    recoveryKey: recoveryKey.length > 0 ? recoveryKey : null,
    content,
    scheme,
    signature,
    newKeySignature,
  };
}
