import { NO_BYTES } from "../../protocol/bytes.js";
import { type PublicKey, verifySignature } from "../../protocol/eddsa.js";
import { ownerKeyOf } from "../../protocol/files.js";
import type { KeyChange } from "../../protocol/key-change.js";
import { type Change, encodeStatement } from "../../protocol/statement.js";
import type { Connection } from "../connection.js";
import { type Claim, type ClaimedFile, keyChangeOf, malformed } from "../record.js";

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

export interface CheckedKeyChange extends KeyHistoryEntry {
  /** The key file that came with a verified rotation. */
  keyFile: ClaimedFile | undefined;
}

/** The key changes after `afterRevision` and up to the claim's, with their signatures checked. */
export async function fetchKeyHistory(
  connection: Connection,
  claim: Claim,
  afterRevision: number,
): Promise<CheckedKeyChange[]> {
  const { name } = claim;
  const entries: CheckedKeyChange[] = [];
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

function check({ name, registrationId }: Claim, change: KeyChange): CheckedKeyChange {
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
  const proof = {
    operation: "rotate",
    revision,
    signature: change.keySignature ?? NO_BYTES,
  } as const;
  const keyFile = verified && kind === "bound" ? { content: key, proof } : undefined;
  return { kind, revision, time, from, to, verified, keyFile };
}
