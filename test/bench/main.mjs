// `npm run bench [-- PATTERN]`. docs/performance.md describes the method.
import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { cpus, loadavg, tmpdir } from "node:os";
import { join } from "node:path";
import { percentile } from "./load.mjs";
import { createScenarios } from "./scenarios.mjs";
import { stopAll } from "./servers.mjs";

const ROUNDS = Number(process.env.ROUNDS ?? 3);
const SECONDS = 6;
const WARM_UP_SECONDS = 2;
const TOOLS = { wrk: "wrk", dnsperf: "dnsperf", nginx: "nginx-light", etcd: "etcd-server" };

/** What is measured, what it is held against, and the least ratio that we aim for. */
const TARGETS = [
  ["REST GET", "node:http", 0.55],
  ["REST GET", "etcd get", 4],
  ["REST GET, idle names", "REST GET", 0.6],
  ["REST GET", "REST GET, 100,000 names", 0.8],
  ["signed POST", "etcd put", 1],
  ["REST GET", "REST GET, earlier release", 1],
  ["signed POST", "signed POST, earlier release", 1],
  ["log proof", "log proof, 100,000 names", 0.8],
  ["RPC Get", "empty Connect handler", 0.7],
  ["BatchGet, names", "REST GET", 3],
  ["DNS AAAA", "REST GET", 1],
  ["signed POST, 5,000 watches", "signed POST", 0.8],
  ["REST GET, flood of bad signatures", "REST GET, limits on", 0.5],
  ["REST GET, flood of pki", "REST GET, limits on", 0.5],
];

const round = (value) => Number(value.toPrecision(3)).toLocaleString("en");
const row = (...cells) => console.log(`| ${cells.join(" | ")} |`);

process.env.PATH += ":/usr/sbin";
const missing = Object.keys(TOOLS).filter(
  (tool) => spawnSync("sh", ["-c", `command -v ${tool}`]).status !== 0,
);
if (missing.length > 0) {
  console.error(
    `the benchmark needs: apt-get install ${missing.map((tool) => TOOLS[tool]).join(" ")}`,
  );
  process.exit(1);
}

const pattern = new RegExp(process.argv[2] ?? "");
const matching = (all) => Object.entries(all).filter(([name]) => pattern.test(name));
const folder = mkdtempSync(join(tmpdir(), "densys-bench-"));
try {
  const { scenarios, facts } = createScenarios(folder);
  const chosen = matching(scenarios);
  const runs = new Map(chosen.map(([name]) => [name, []]));
  // The first pass loads the data and starts the servers.
  for (const [, measure] of chosen) await measure(WARM_UP_SECONDS);
  for (let round = 1; round <= ROUNDS; round++) {
    // Backwards every other time, so that neither of a pair always comes first.
    for (const [name, measure] of round % 2 ? chosen : chosen.toReversed()) {
      // Each server has sat idle while the others were measured.
      await measure(WARM_UP_SECONDS);
      const result = await measure(SECONDS);
      console.error(`round ${round}: ${name}: ${Math.round(result.rate)}/s`);
      runs.get(name).push(result);
    }
  }
  report(runs);
  for (const [title, read] of matching(facts)) {
    console.log(`\n${title}`);
    console.table(
      JSON.parse(
        JSON.stringify(await read(), (_, value) =>
          typeof value === "number" ? Number(value.toPrecision(3)) : value,
        ),
      ),
    );
  }
} finally {
  await stopAll();
  rmSync(folder, { recursive: true });
}

function report(runs) {
  const figures = (name, field) =>
    runs
      .get(name)
      ?.map((run) => run[field] ?? 0)
      .sort((a, b) => a - b) ?? [];
  const median = (name, field = "rate") => figures(name, field)[Math.floor(ROUNDS / 2)];
  // Within each round, since a shared machine's speed drifts from one to the next.
  const medianRatio = (ours, theirs, field = "rate") =>
    runs
      .get(ours)
      ?.map((run, index) => run[field] / runs.get(theirs)?.[index][field])
      .sort((a, b) => a - b)[Math.floor(ROUNDS / 2)];
  const total = (name, field) => figures(name, field).reduce((sum, value) => sum + value);

  console.log(
    `\n${cpus().length} × ${cpus()[0].model}, Node ${process.version}, load ${loadavg()[0]}\n`,
  );
  row("scenario", "a second", "range", "p99 ms", "processor ms", "answers checked", "errors");
  for (const name of runs.keys()) {
    const rates = figures(name, "rate").map(round);
    row(
      name,
      round(median(name)),
      `${rates[0]} to ${rates.at(-1)}`,
      ...["p99Ms", "processorMs"].map((field) =>
        median(name, field) ? round(median(name, field)) : "",
      ),
      total(name, "checked") || "",
      total(name, "errors"),
    );
    if (total(name, "errors") > 0) process.exitCode = 1;
  }
  console.log();
  row("ratio", "measured", "target", "met", "of processor time");
  for (const [ours, theirs, least] of TARGETS.filter((target) =>
    target.slice(0, 2).every((name) => runs.has(name)),
  )) {
    const ratio = medianRatio(ours, theirs);
    const cost = medianRatio(ours, theirs, "processorMs");
    row(
      `${ours} ÷ ${theirs}`,
      ratio.toFixed(2),
      least,
      ratio >= least ? "yes" : "NO",
      cost ? cost.toFixed(2) : "",
    );
  }
  console.log();
  row("over all rounds", "samples", "median", "p99", "most");
  for (const [name, results] of runs) {
    for (const label of Object.keys(results[0].samples ?? {})) {
      const values = results.flatMap(({ samples }) => samples[label]);
      row(
        `${name}: ${label}`,
        values.length,
        ...[0.5, 0.99, 1].map((share) => round(percentile(values, share))),
      );
    }
  }
  console.log();
  const tails = {
    "p99 of REST GET ÷ node:http": medianRatio("REST GET", "node:http", "p99Ms"),
    "p99 of watch delivery in ms": median("signed POST, 5,000 watches", "deliveryP99Ms"),
  };
  for (const [label, value] of Object.entries(tails))
    if (value) console.log(`${label}: ${round(value)}`);
}
