// What the transparency log costs to audit and to store.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { LOG_TABLES } from "../../dist/src/store/log/rows.js";
import { NAMES, query } from "./dataset.mjs";
import { execute } from "./load.mjs";
import { commandOf, OUR_BUILD } from "./servers.mjs";

const USAGE = `process.on("exit", () => {
  const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage();
  const processorSeconds = (userCPUTime + systemCPUTime) / 1e6;
  console.log(JSON.stringify({ seconds: process.uptime(), processorSeconds, peakMegabytes: maxRSS / 1024 }));
})`;

/** Runs `densys audit` twice in one new home folder. Both have to pass. */
export async function timeAudits(url) {
  const home = mkdtempSync(join(tmpdir(), "densys-bench-"));
  const usage = `data:text/javascript,${encodeURIComponent(USAGE)}`;
  const audit = async () => {
    const { stdout } = await execute(
      process.execPath,
      ["--import", usage, commandOf(OUR_BUILD), "audit"],
      { env: { DENSYS_HOME: home, DENSYS_SERVER: url } },
    );
    return JSON.parse(stdout.trim().split("\n").at(-1));
  };
  try {
    return { first: await audit(), next: await audit() };
  } finally {
    rmSync(home, { recursive: true });
  }
}

/** Bytes for each name, indexes included. */
export async function storage({ url }) {
  const sizes = await query(url, (sql) =>
    sql`
      select name, pg_total_relation_size(name::regclass) / ${NAMES}::float8
      from unnest(${["names", ...LOG_TABLES]}::text[]) as name`.values(),
  );
  const all = sizes.reduce((sum, [, bytes]) => sum + bytes, 0);
  return { all, ...Object.fromEntries(sizes.filter(([, bytes]) => bytes >= 1)) };
}
