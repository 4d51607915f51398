import { execFile } from "node:child_process";
import { mkdtempSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

export const CONNECTIONS = 64;
export const execute = promisify(execFile);
const SCRIPT = fileURLToPath(new URL("request.lua", import.meta.url));
let seed = 0;

/** Calls `make` the first time, and gives the same result ever after. */
export function lazily(make) {
  let made;
  return () => {
    made ??= make();
    return made;
  };
}

/** The run's own folder, for databases and the load tools' input. */
export const scratch = lazily(() => mkdtempSync(join(tmpdir(), "densys-bench-")));

export function inputFile(name, content) {
  writeFileSync(join(scratch(), name), content);
  return join(scratch(), name);
}

/** request.lua has the kinds, and says what each makes of the other settings. */
export async function wrk(url, seconds, kind, { count = 0, from = 0, bodies = [], headers = "" }) {
  const framed = bodies.flatMap((body) => [Uint8Array.of(body.length >> 8, body.length), body]);
  const { stdout } = await execute("wrk", [
    ...["-t1", `-c${CONNECTIONS}`, `-d${seconds}s`, "--timeout=10s", "-s", SCRIPT, url, "--"],
    ...[kind, ++seed, count, from, inputFile(kind, Buffer.concat(framed)), headers].map(String),
  ]);
  const result = JSON.parse(stdout.slice(stdout.indexOf("{")));
  return { ...result, rate: result.requests / result.seconds };
}

/** The load tools see only statuses. So while one runs, `isRight` asks questions and checks their answers. */
export async function checking(isRight, load, pauseMs = 100) {
  let running = true;
  const stop = () => {
    running = false;
  };
  load.then(stop, stop);
  let [checked, wrong] = [0, 0];
  for (; running; await sleep(pauseMs)) {
    checked++;
    if (!(await isRight().catch(() => false))) wrong++;
  }
  const result = await load;
  return { ...result, checked, errors: result.errors + wrong };
}

/** Adds the processor time of one request, which depends less on what else the machine is doing. */
export async function costing(server, load) {
  const before = server.processorSeconds();
  const result = await load();
  const after = server.processorSeconds();
  const each = (part) => ((after[part] - before[part]) * 1e6) / result.requests;
  return {
    ...result,
    serverMicros: each("server"),
    postgresMicros: each("postgres"),
    peakMegabytes: server.peakMegabytes(),
  };
}

/** Every answer to a write must have raised `revisions`, which a repeat or a refusal does not. */
export async function raising(revisions, load) {
  const before = await revisions();
  const result = await load();
  const unmade = result.requests - ((await revisions()) - before);
  return { ...result, checked: result.requests, errors: Math.max(result.errors, unmade) };
}

export const percentile = (values, share) =>
  values.toSorted((a, b) => a - b)[Math.min(Math.floor(values.length * share), values.length - 1)];
