// The page remembers no earlier visit. So it lists all of the name's records, and says of each
// what this visit and the key file can tell.

import { Densys, type ForeignChange, type OwnKeys } from "../../client/index.js";
import { fieldsOf } from "../../client/journal/entries.js";
import { FIELD_NAMES } from "../../client/log/compare.js";
import { hasReason } from "../../protocol/base/errors.js";
import { encryptionKeyOf } from "../../protocol/records/files.js";
import { byId, code, element, SERVER, type State, setStatus } from "../shared/dom.js";
import { showFailure } from "./dialog.js";
import type { OwnerSession } from "./session.js";

const times = new Intl.DateTimeFormat("en", { dateStyle: "medium", timeStyle: "short" });

/** Of each verdict, so that a flood of harmless changes cannot hide one that is not. */
const MAX_SHOWN = 50;

const TITLES: Record<ForeignChange["kind"], string> = {
  imported: "There when the log began",
  provisioned: "Provisioned",
  changed: "Changed",
  rotated: "Rotated",
  recovered: "Recovered with the phrase",
  deleted: "Deleted",
  expired: "Expired",
  removed: "Removed by the operator",
  dropped: "Left out of the log",
  erased: "A change of an ended registration",
};

type Verdict = [State, string];

let latestCheck = 0;

export async function showChanges({ name, client, identities }: OwnerSession): Promise<void> {
  const [status, list, check] = [byId("changes-status"), byId("changes"), ++latestCheck];
  setStatus(status, "neutral", "Checking the log…");
  try {
    // A client that has made no change lists them all.
    const all = await new Densys({ server: SERVER, retries: 1 }).check(name);
    const { changes: others } = await client.check(name, identities);
    if (check !== latestCheck) return;
    const elsewhere = new Set(others.map(({ number }) => number));
    const changes = all.changes.filter(({ kind }) => kind !== "erased");
    const rows = withVerdicts(changes, identities, elsewhere).reverse();
    const counts: Record<State, number> = { good: 0, bad: 0, caution: 0, neutral: 0 };
    const shown = rows.filter(({ verdict: [state] }) => ++counts[state] <= MAX_SHOWN);
    list.replaceChildren(...shown.map(({ change, verdict }) => rowOf(change, verdict)));
    byId("alarm").hidden = counts.bad === 0;
    const erased = all.records - rows.length;
    setStatus(
      status,
      ...overall(counts),
      shown.length < rows.length ? ` ${rows.length - shown.length} older ones are not shown.` : "",
      erased > 0
        ? ` The log has ${erased} more from before a deletion, which cannot be checked.`
        : "",
    );
  } catch (error) {
    if (check !== latestCheck) return;
    list.replaceChildren();
    if (hasReason(error, "name_not_found"))
      setStatus(status, "neutral", "The log has no record of this name.");
    else showFailure(status, error);
  }
}

function overall({ bad, caution }: Record<State, number>): Verdict {
  const changes = (count: number): string => `${count} ${count === 1 ? "change" : "changes"}`;
  if (bad > 0) {
    return [
      "bad",
      `${changes(bad)} gave the name a key that is not in your file. Unless that was a lost key or another device of yours, your key is stolen or the server is lying: warn those who write to you, and recover or rotate.`,
    ];
  }
  if (caution > 0)
    return ["caution", `Look over ${changes(caution)} that your file cannot explain.`];
  return ["good", "Your key file and this visit explain every change."];
}

function rowOf({ kind, time, changed }: ForeignChange, verdict: Verdict): HTMLElement {
  const status = element("p", { className: "status" });
  setStatus(status, ...verdict);
  const details = Object.entries(FIELD_NAMES).flatMap(([field, label]) => {
    const value = changed[field as keyof typeof changed];
    if (value === undefined || field === "registrationId" || field === "recoveryCounter") return [];
    const shown = value ? code(`${value.slice(0, 16)}…`) : "removed";
    return element("p", { className: "hint" }, `${label}: `, shown);
  });
  const when = time ? times.format(new Date(time)) : "";
  const row = element(
    "li",
    {},
    element("strong", {}, TITLES[kind]),
    " ",
    element("span", { className: "hint" }, when),
    ...details,
    status,
  );
  row.dataset.state = verdict[0];
  return row;
}

/** What `keys` can tell of each change, oldest first. `elsewhere` numbers those of other visits. */
function withVerdicts(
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
