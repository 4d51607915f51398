import { type PublicKey, samePublicKey, verifySignature } from "../protocol/eddsa.js";
import { ownerKeyOf } from "../protocol/files.js";
import type { KeyChange } from "../protocol/key-change.js";
import { type Change, encodeStatement } from "../protocol/statement.js";
import type { Connection } from "./connection.js";
import { type Claim, keyChangeOf, malformed } from "./record.js";

/** Bounds the work that a lying server can cause. */
const MAX_CHANGES = 10_000;

export interface KeyHistoryEntry {
  kind: KeyChange["kind"];
  revision: number;
  /** By the server's clock. */
  time: Date;
  from: PublicKey;
  to: PublicKey;
  /** Whether both keys signed a rotation, or `to` signed an undo. Never true of a bare rotation. */
  verified: boolean;
}

/** The key changes after `afterRevision` and up to the claim's, with their signatures checked. */
export async function fetchKeyHistory(
  connection: Connection,
  claim: Claim,
  afterRevision: number,
): Promise<KeyHistoryEntry[]> {
  const { name } = claim;
  const entries: KeyHistoryEntry[] = [];
  for (let after = afterRevision, more = true; more; ) {
    const request = { name, afterRevision: BigInt(after) };
    const page = await connection.call((rpc, options) => rpc.getKeyHistory(request, options));
    for (const change of page.changes.map((wire) => keyChangeOf(name, wire))) {
      if (change.revision <= after || entries.length >= MAX_CHANGES) {
        throw malformed(name, "has a key history that is out of order or endless");
      }
      if (change.revision > claim.revision) return entries;
      entries.push(check(claim, change));
      after = change.revision;
    }
    more = page.more && page.changes.length > 0;
  }
  return entries;
}

/** Where signed rotations lead from `start`. Other changes lead nowhere. */
export function followRotations(start: PublicKey, history: KeyHistoryEntry[]): PublicKey {
  return history.reduce(
    (owner, { kind, verified, from, to }) =>
      kind === "bound" && verified && samePublicKey(from, owner) ? to : owner,
    start,
  );
}

function check({ name, registrationId }: Claim, change: KeyChange): KeyHistoryEntry {
  const { kind, revision, time, scheme, key } = change;
  const from = { scheme: change.previousScheme, key: change.previousKey };
  const to = { scheme, key: ownerKeyOf(key) };
  const signed: Change =
    kind === "bound"
      ? { operation: "rotate", scheme, content: key }
      : { operation: "undo", previousKey: key };
  const statement = encodeStatement({ name, registrationId, revision }, signed);
  const signedBy = (signer: PublicKey, signature: Uint8Array | null): boolean =>
    signature !== null && verifySignature(signer, statement, signature);
  const verified =
    kind !== "bare" &&
    signedBy(to, change.keySignature) &&
    (kind === "undo" || signedBy(from, change.previousKeySignature));
  return { kind, revision, time, from, to, verified };
}
