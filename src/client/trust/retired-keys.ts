import { type PublicKey, samePublicKey } from "../../protocol/eddsa.js";
import type { LogRecord } from "../../protocol/log/record.js";
import type { FormerKey, KeyHistoryEntry } from "./key-history.js";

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
  const thrownOut = records.flatMap((record, index) =>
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
    if (!thrownOut.some((key) => samePublicKey(key, before)))
      retired.push({ ...rotation.from, replacedAt: record.revision });
    successor = before;
  }
  return retired.reverse();
}
