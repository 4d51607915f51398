import { execFile } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

export const CONNECTIONS = 64;
const SCRIPT = fileURLToPath(new URL("request.lua", import.meta.url));
const execute = promisify(execFile);
let seed = 0;

export async function wrk(url, seconds, kind, count, extra = "") {
  const options = ["-t1", `-c${CONNECTIONS}`, `-d${seconds}s`, "--timeout=10s", "-s", SCRIPT];
  const { stdout } = await execute("wrk", [
    ...options,
    url,
    "--",
    kind,
    `${count}`,
    `${++seed}`,
    `${extra}`,
  ]);
  const result = JSON.parse(stdout.slice(stdout.indexOf("{")));
  return { ...result, rate: result.requests / result.seconds };
}

export async function dnsperf(port, seconds, queries) {
  const options = [
    "-s",
    "127.0.0.1",
    "-p",
    `${port}`,
    "-d",
    queries,
    "-l",
    `${seconds}`,
    "-c",
    `${CONNECTIONS}`,
    "-q",
    `${CONNECTIONS}`,
  ];
  const { stdout } = await execute("dnsperf", options);
  const figure = (pattern) => Number(pattern.exec(stdout)?.[1] ?? 0);
  const requests = figure(/Queries sent: +(\d+)/);
  return {
    requests,
    rate: figure(/per second: +([\d.]+)/),
    errors: requests - figure(/NOERROR (\d+)/),
  };
}

/** The load tools see only statuses. So while one runs, `isRight` asks questions and checks their answers. */
export async function checking(isRight, load, pauseMs = 100) {
  let running = true;
  const finished = load.finally(() => {
    running = false;
  });
  let [checked, wrong] = [0, 0];
  for (; running; await sleep(pauseMs)) {
    checked++;
    if (!(await isRight().catch(() => false))) wrong++;
  }
  const result = await finished;
  return { ...result, checked, errors: result.errors + wrong };
}

export const percentile = (values, share) =>
  values.toSorted((a, b) => a - b)[Math.min(Math.floor(values.length * share), values.length - 1)];
