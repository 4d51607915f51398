// `npm run bench [-- PATTERN]`. docs/performance.md describes the method.
import { spawnSync } from "node:child_process";
import { rmSync } from "node:fs";
import { scratch } from "./load.mjs";
import { report, reportFact } from "./report.mjs";
import { FACTS, RATIOS, SCENARIOS } from "./scenarios.mjs";
import { stopAll } from "./servers.mjs";
import { closeWatches } from "./writes.mjs";

const ROUNDS = Number(process.env.ROUNDS ?? 3);
const SECONDS = Number(process.env.DURATION ?? 6);
const WARM_UP_SECONDS = Math.min(2, SECONDS);
const TOOLS = {
  wrk: "wrk",
  h2load: "nghttp2-client",
  dnsperf: "dnsperf",
  etcd: "etcd-server",
  ip: "iproute2",
  nft: "nftables",
};

function refuse(message) {
  console.error(message);
  process.exit(1);
}

const missing = Object.entries(TOOLS).flatMap(([tool, debianPackage]) =>
  spawnSync("sh", ["-c", `command -v ${tool}`]).status === 0 ? [] : debianPackage,
);
if (missing.length > 0) refuse(`the benchmark needs: apt-get install ${missing.join(" ")}`);
if (![ROUNDS, SECONDS].every((value) => Number.isInteger(value) && value > 0))
  refuse("ROUNDS and DURATION have to be whole numbers, from 1 up");

const pattern = new RegExp(process.argv[2] ?? "");
const [chosen, facts] = [SCENARIOS, FACTS].map((all) =>
  Object.entries(all).filter(([name]) => pattern.test(name)),
);
if (chosen.length + facts.length === 0)
  refuse(`the pattern matches none of:\n${Object.keys({ ...SCENARIOS, ...FACTS }).join("\n")}`);

const note = (text) => console.error(`${Math.round(process.uptime())} s: ${text}`);

try {
  const runs = new Map(chosen.map(([name]) => [name, []]));
  // The first pass loads the data and starts the servers.
  for (const [name, measure] of chosen) {
    note(`setting up ${name}`);
    await measure(1);
    await closeWatches();
  }
  for (let round = 1; round <= ROUNDS; round++) {
    // Backwards every other time, so that neither of a pair always comes first.
    for (const [name, measure] of round % 2 ? chosen : chosen.toReversed()) {
      // Each server has sat idle while the others were measured.
      await measure(WARM_UP_SECONDS);
      const result = await measure(SECONDS);
      await closeWatches();
      note(`round ${round}: ${name}: ${Math.round(result.rate)} a second, ${result.errors} errors`);
      if (result.errors !== 0) process.exitCode = 1;
      runs.get(name).push(result);
    }
  }
  report(runs, RATIOS);
  for (const [title, read] of facts) reportFact(title, await read());
} finally {
  await closeWatches();
  await stopAll();
  rmSync(scratch(), { recursive: true });
}
