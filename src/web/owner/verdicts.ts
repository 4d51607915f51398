import type { ForeignChange, OwnKeys } from "../../client/index.js";
import { fieldsOf } from "../../client/log/own-changes.js";
import { encryptionKeyOf } from "../../protocol/files.js";
import type { State } from "../dom.js";

export type Verdict = [State, string];

/** What `keys` can tell of each change, oldest first. `elsewhere` numbers those of other visits. */
export function judged(
  changes: ForeignChange[],
  keys: OwnKeys[],
  elsewhere: Set<number>,
): { change: ForeignChange; verdict: Verdict }[] {
  const own = new Set(
    keys.flatMap(({ publicKey, keyFile }) =>
      Object.values(fieldsOf({ owner: publicKey, encryptionKey: encryptionKeyOf(keyFile) })),
    ),
  );
  const recovery = changes.findLast(
    ({ kind, changed }) => kind === "recovered" && own.has(changed.owner ?? ""),
  );
  const seen = new Set<string>();

  function verdictOn({ number, kind, changed }: ForeignChange): Verdict {
    const given = [changed.owner, changed.encryptionKey].flatMap((key) => key || []);
    const hasReturned = given.some((key) => seen.has(key));
    for (const key of given) seen.add(key);
    if (given.some((key) => !own.has(key))) {
      return recovery && number < recovery.number
        ? ["caution", "This key is not in your file. You have recovered the name since."]
        : ["bad", "This key is not in your file."];
    }
    // A rotation removes pki by itself. Nothing in a key file speaks for a phrase or an OpenPGP key.
    const isOfKeys = given.length > 0 && changed.recoveryKey === undefined && !changed.pkiDigest;
    if (isOfKeys && !hasReturned) return ["good", "The key is in your file."];
    if (!elsewhere.has(number)) return ["good", "Made on this page."];
    if (hasReturned) return ["caution", "An earlier key of yours came back. Was it you?"];
    if (kind === "expired" || kind === "removed") return ["caution", "The server did this."];
    return ["caution", "Your key file cannot tell who did this. Was it you?"];
  }

  return changes.map((change) => ({ change, verdict: verdictOn(change) }));
}
