import { cpus, loadavg } from "node:os";
import { percentile } from "./load.mjs";

const rounded = (value) => Number(value.toPrecision(3));
const shown = (value) => (value ? rounded(value).toLocaleString("en") : "");
const median = (values) => percentile(values, 0.5);
const sum = (values) => values.reduce((total, value) => total + value, 0);
const withRange = (values) => [
  shown(median(values)),
  `${shown(Math.min(...values))} to ${shown(Math.max(...values))}`,
];

function table(head, rows) {
  if (rows.length === 0) return;
  const lines = [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`);
  console.log(`\n${lines.join("\n")}`);
}

function scenarioRow([name, results]) {
  const all = (field) => results.map((result) => result[field] ?? 0);
  return [
    name,
    ...withRange(all("rate")),
    ...["p99Ms", "serverMicros", "postgresMicros"].map((field) => shown(median(all(field)))),
    shown(Math.max(...all("peakMegabytes"))),
    sum(all("checked")) || "",
    sum(all("errors")),
  ];
}

/** Within each round, since a shared machine's speed drifts from one to the next. */
function ratioRow(runs, [ours, theirs]) {
  const ratios = (read) =>
    runs.get(ours).map((result, round) => read(result) / read(runs.get(theirs)[round]));
  return [
    `${ours} ÷ ${theirs}`,
    ...withRange(ratios(({ rate }) => rate)),
    shown(median(ratios(({ serverMicros, postgresMicros }) => serverMicros + postgresMicros))),
  ];
}

const sampleRows = ([name, results]) =>
  Object.keys(results[0].samples ?? {}).map((label) => {
    const values = results.flatMap(({ samples }) => samples[label]);
    const figures = [0.5, 0.99, 1].map((share) => shown(percentile(values, share)));
    return [`${name}: ${label}`, values.length, ...figures];
  });

/** `runs` has each scenario's results, round by round. */
export function report(runs, ratios) {
  const machine = `${cpus().length} × ${cpus()[0].model}`;
  console.log(`\n${machine}, Node ${process.version}, load ${loadavg()[0]}`);
  const costs = ["µs of the server", "µs of Postgres", "peak MB so far"];
  table(
    ["scenario", "a second", "range", "p99 ms", ...costs, "checked", "errors"],
    [...runs].map(scenarioRow),
  );
  table(
    ["ratio", "of rates", "range", "of processor time"],
    ratios
      .filter((pair) => pair.every((name) => runs.has(name)))
      .map((pair) => ratioRow(runs, pair)),
  );
  table(["over all rounds", "samples", "median", "p99", "most"], [...runs].flatMap(sampleRows));
}

export function reportFact(title, figures) {
  const shorten = (_, value) => (typeof value === "number" ? rounded(value) : value);
  console.log(`\n${title}`);
  console.table(JSON.parse(JSON.stringify(figures, shorten)));
}
