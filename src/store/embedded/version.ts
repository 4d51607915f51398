import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import { messageOf } from "../../protocol/errors.js";

/** Postgres opens only the folders of its own major version. */
export async function checkVersion(folder: string, binaries: string): Promise<void> {
  const ours = await majorVersionOf(join(binaries, "postgres"));
  // A folder that is not there yet has no version, and Postgres itself explains a damaged one.
  const theirs = (await readFile(join(folder, "PG_VERSION"), "utf8").catch(() => "")).trim();
  if (theirs === ours || !/^[\d.]+$/.test(theirs)) return;
  const steps = [
    `install Postgres ${theirs}`,
    `run "densys admin export backup.jsonl --postgres-bin /usr/lib/postgresql/${theirs}/bin" (or wherever its programs are)`,
    `move ${folder} away`,
    `and run "densys admin import backup.jsonl", both with the same data folder as here`,
  ];
  throw new Error(
    `${folder} was made by Postgres ${theirs}, which Postgres ${ours} cannot open; to carry the data over, ${steps.join(", ")}`,
  );
}

async function majorVersionOf(program: string): Promise<string | undefined> {
  try {
    const { stdout } = await promisify(execFile)(program, ["--version"]);
    return /\d+/.exec(stdout)?.[0];
  } catch (error) {
    const cause = messageOf(error).trim().split("\n").at(-1);
    throw new Error(`cannot run Postgres: ${cause}; mend that, or set DATABASE_URL`);
  }
}
