import { Densys, type ForeignChange } from "../../client/index.js";
import { FIELD_NAMES } from "../../client/log/compare.js";
import { hasReason } from "../../protocol/errors.js";
import { byId, code, element, SERVER, type State, setStatus } from "../dom.js";
import { showFailure } from "./dialog.js";
import type { Holding } from "./holding.js";
import { judged, type Verdict } from "./verdicts.js";

// The page remembers no earlier visit. So it lists all of the name's records, and says of each
// what this visit and the key file can tell.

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
  erased: "A change of an ended registration",
};

let latestCheck = 0;

export async function showChanges({ name, client, identities }: Holding): Promise<void> {
  const [status, list, check] = [byId("changes-status"), byId("changes"), ++latestCheck];
  setStatus(status, "neutral", "Checking the log…");
  try {
    // A client that has made no change lists them all.
    const all = await new Densys({ server: SERVER, retries: 1 }).check(name);
    const { changes: others } = await client.check(name, identities);
    if (check !== latestCheck) return;
    const elsewhere = new Set(others.map(({ number }) => number));
    const changes = all.changes.filter(({ kind }) => kind !== "erased");
    const rows = judged(changes, identities, elsewhere).reverse();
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
