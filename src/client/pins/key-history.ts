import { type PublicKey, samePublicKey } from "../../protocol/base/eddsa.js";
import { MAX_BATCH } from "../../protocol/base/limits.js";
import type { LogRecord } from "../../protocol/log/record.js";
import type { KeyChange, RecoveryOperation } from "../../protocol/records/changes.js";
import {
  newKeyOf,
  recoveryKeyAfter,
  verifyRecoveryChange,
} from "../../protocol/signing/recovery-statement.js";
import { type Claim, malformed } from "../claims/claim.js";
import { History } from "../claims/history.js";
import type { Connection } from "../net/connection.js";
import { hasRequiredSignatures, keysOf } from "./rotations.js";

/** A few false entries are worth showing. Past this, a lying server would only waste our time. */
const MAX_FALSE_ENTRIES = 100;

const RECOVERY_KINDS = {
  set: "recovery_key_set",
  replace: "recovery_key_replaced",
  remove: "recovery_key_removed",
  recover: "recovery",
} as const;

export interface KeyHistoryEntry {
  kind: KeyChange["kind"] | (typeof RECOVERY_KINDS)[RecoveryOperation];
  revision: number;
  /** By the server's clock. */
  time: Date;
  /** The owner key before and after. They are the same where only the recovery key changed. */
  from: PublicKey;
  to: PublicKey;
  /** The recovery key that was brought in or removed, or that made a recovery. */
  recoveryKey?: Uint8Array;
  /**
   * Whether it has the signatures that its kind needs, and joins up with the entries around it.
   * Never true of a bare rotation. It does not prove that the name ever had `from`, since a server
   * can sign with a key of its own; `Densys.retiredKeys` checks that against the log.
   */
  verified: boolean;
}

/** Every change of keys up to the claim, oldest first, with its signatures checked. */
export async function fetchKeyHistory(
  connection: Connection,
  claim: Claim,
): Promise<KeyHistoryEntry[]> {
  const history = new History(connection, claim);
  const entries: KeyHistoryEntry[] = [];
  let falseEntries = 0;
  for (const source of [rotationEntries(history, claim), recoveryEntries(history, claim)]) {
    for await (const entry of source) {
      if (!entry.verified && entry.kind !== "bare" && ++falseEntries > MAX_FALSE_ENTRIES)
        throw malformed(claim.name, "has a history full of false signatures");
      entries.push(entry);
    }
  }
  entries.sort((a, b) => a.revision - b.revision);
  return entries.map((entry, index) => {
    const next = entries[index + 1];
    // A recovery takes the name from whoever has it, so its old key need not match.
    const joinsUp = next?.kind === "recovery" || samePublicKey(entry.to, next?.from ?? claim.owner);
    return joinsUp ? entry : { ...entry, verified: false };
  });
}

export interface FormerKey extends PublicKey {
  /** The revision that replaced it. */
  replacedAt: number;
}

/** The owner keys that the server says the name has had, oldest first. No signature is checked. */
export async function fetchFormerKeys(connection: Connection, claim: Claim): Promise<FormerKey[]> {
  const history = new History(connection, claim);
  const former: FormerKey[] = [];
  for await (const change of history.ofOwnerKey(0))
    former.push({ ...keysOf(change).from, replacedAt: change.revision });
  for await (const { operation, revision, ownerScheme, ownerKey } of history.ofRecovery(0)) {
    if (operation === "recover")
      former.push({ scheme: ownerScheme, key: Uint8Array.from(ownerKey), replacedAt: revision });
  }
  return former.sort((a, b) => a.replacedAt - b.replacedAt);
}

/** Checks a page's signatures side by side. */
async function* rotationEntries(history: History, claim: Claim): AsyncGenerator<KeyHistoryEntry> {
  const pending: Promise<KeyHistoryEntry>[] = [];
  for await (const change of history.ofOwnerKey(0)) {
    const { kind, revision, time } = change;
    const entry = { kind, revision, time, ...keysOf(change) };
    pending.push(hasRequiredSignatures(claim, change).then((verified) => ({ ...entry, verified })));
    if (pending.length === MAX_BATCH) yield* await Promise.all(pending.splice(0));
  }
  yield* await Promise.all(pending);
}

async function* recoveryEntries(history: History, claim: Claim): AsyncGenerator<KeyHistoryEntry> {
  let before: Uint8Array | null = null;
  for await (const change of history.ofRecovery(0)) {
    const { operation, revision, time } = change;
    const from = { scheme: change.ownerScheme, key: Uint8Array.from(change.ownerKey) };
    const successor = operation === "recover" && newKeyOf(change);
    const verified = verifyRecoveryChange(claim, change, { owner: from, recoveryKey: before });
    const after: Uint8Array | null = recoveryKeyAfter(change, before);
    const recoveryKey = after ?? before;
    yield {
      kind: RECOVERY_KINDS[operation],
      revision,
      time,
      from,
      to: successor ? { ...successor, key: Uint8Array.from(successor.key) } : from,
      ...(recoveryKey && { recoveryKey: Uint8Array.from(recoveryKey) }),
      verified,
    };
    before = after;
  }
}

/**
 * The keys from which signed rotations lead to the owner, oldest first. The history alone
 * would not do: a rotation's statement does not name the old key, so a server could sign it with a
 * key of its own. The log's records say which key the name really had.
 */
export function retiredKeysOf(
  owner: PublicKey,
  history: KeyHistoryEntry[],
  records: (LogRecord | null)[],
): FormerKey[] {
  const signed = new Map(
    history
      .filter(({ kind, verified }) => kind === "bound" && verified)
      .map((entry) => [entry.revision, entry]),
  );
  const replacedByRecovery = records.flatMap((record, index) =>
    record?.kind === "recovered" ? (records[index - 1]?.state?.owner ?? []) : [],
  );
  const retired: FormerKey[] = [];
  let successor = owner;
  for (let index = records.length - 1; index > 0; index--) {
    const [before, record] = [records[index - 1]?.state?.owner, records[index]];
    // Before a recovery, the name may have been a thief's. Before provisioning, it was another's.
    if (!before || (record?.kind !== "rotated" && record?.kind !== "changed")) break;
    const rotation = record.kind === "rotated" && signed.get(record.revision);
    if (!rotation || !samePublicKey(rotation.from, before)) continue;
    if (![rotation.to, record.state.owner].every((key) => samePublicKey(key, successor))) continue;
    if (!replacedByRecovery.some((key) => samePublicKey(key, before)))
      retired.push({ ...rotation.from, replacedAt: record.revision });
    successor = before;
  }
  return retired.reverse();
}
