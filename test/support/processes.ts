import { spawn } from "node:child_process";
import { createServer } from "node:net";
import { expect, vi } from "vitest";
import { canRunInProcess, runInProcess } from "./command.js";
import { repoPath, tempDir } from "./files.js";

export const CLI = [process.execPath, repoPath("dist/src/cli/main.js")];

/** Variables that give a spawned command the cheap scrypt that the test's own process has. */
export const CHEAP_SCRYPT = {
  NODE_OPTIONS: `--import=${new URL("cheap-scrypt.mjs", import.meta.url)}`,
};

/** Without the settings of whoever runs the tests. */
const environment = () =>
  Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^(DENSYS_|DATABASE_URL|PG|npm_|NODE_ENV|VITEST)|_proxy$/i.test(name),
    ),
  );

export const eventually = (check, timeout = 20_000) => vi.waitFor(check, { timeout, interval: 50 });

const outputOf = (out, err) => ({
  get bytes() {
    return Buffer.concat(out);
  },
  get stdout() {
    return Buffer.concat(out).toString();
  },
  get stderr() {
    return Buffer.concat(err).toString();
  },
});

/** Starts a program, always as a process of its own. Its output so far is in `stdout` and `stderr`. */
export function start([program, ...args], { env, input = "", ...options } = {}) {
  const child = spawn(program, args, { env: { ...environment(), ...env }, ...options });
  const [out, err] = [[], []];
  child.stdout.on("data", (chunk) => out.push(chunk));
  child.stderr.on("data", (chunk) => err.push(chunk));
  child.stdin.on("error", () => {});
  if (input !== null) child.stdin.end(input);
  const running = Object.assign(outputOf(out, err), {
    child,
    code: undefined,
    stop(signal = "SIGTERM") {
      child.kill(signal);
      return running.ended;
    },
    ended: new Promise((resolve, reject) =>
      child.on("error", reject).on("close", (code, signal) => {
        running.code = code ?? signal;
        resolve(running);
      }),
    ),
  });
  return running;
}

/** Runs a program to its end. A plain call of densys runs in this process; `start` never does. */
export async function run(command, options = {}) {
  const args = command.slice(CLI.length);
  if (!CLI.every((word, index) => command[index] === word) || !canRunInProcess(args, options))
    return start(command, options).ended;
  const [out, err] = [[], []];
  const env = { ...environment(), ...options.env };
  const code = await runInProcess(args, { ...options, env }, out, err);
  return Object.assign(outputOf(out, err), { code });
}

/** Runs a program that has to succeed. */
export async function succeed(command, options) {
  const result = await run(command, options);
  expect(result.code, `${command.join(" ")}\n${result.stdout}${result.stderr}`).toBe(0);
  return result;
}

/** Starts `densys serve` as a process of its own, and waits until it serves. */
export async function spawnServer(env, { command = CLI, ...options } = {}) {
  const server = start([...command, "serve", "--json"], {
    env: { DENSYS_PORT: "0", ...env },
    ...options,
  });
  await eventually(
    () => expect(server.code !== undefined || server.stdout.includes("\n")).toBe(true),
    60_000,
  );
  expect(server.code, server.stderr).toBeUndefined();
  return Object.assign(server, JSON.parse(server.stdout));
}

/** A person with a home folder of their own, as a function that runs densys for them. */
export function person(server, { command = CLI, env: more } = {}) {
  const home = tempDir();
  const env = { DENSYS_HOME: home, DENSYS_SERVER: server.url, ...more };
  const via = (runner) => (args, input, extra) =>
    runner([...command, ...args], { input, env: { ...env, ...extra } });
  const densys = via(succeed);
  const json = async (args, input) => JSON.parse((await densys([...args, "--json"], input)).stdout);
  return Object.assign(densys, { home, env, json, try: via(run), start: via(start) });
}

export function freePort() {
  return new Promise((resolve) => {
    const server = createServer().listen(0, () => {
      const { port } = server.address();
      server.close(() => resolve(port));
    });
  });
}
