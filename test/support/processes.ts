import { spawn } from "node:child_process";
import { createServer } from "node:net";
import { expect, vi } from "vitest";
import { repoPath, tempDir } from "./files.js";

export const CLI = [process.execPath, repoPath("dist/src/cli/main.js")];

/** Without the settings of whoever runs the tests. */
const environment = () =>
  Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^(DENSYS_|DATABASE_URL|PG|npm_|NODE_ENV|VITEST)|_proxy$/i.test(name),
    ),
  );

export const eventually = (check, timeout = 20_000) => vi.waitFor(check, { timeout, interval: 50 });

/** Starts a program. Its output so far is in `stdout` and `stderr`. */
export function start([program, ...args], { env, input = "", ...options } = {}) {
  const child = spawn(program, args, { env: { ...environment(), ...env }, ...options });
  const [out, err] = [[], []];
  child.stdout.on("data", (chunk) => out.push(chunk));
  child.stderr.on("data", (chunk) => err.push(chunk));
  child.stdin.on("error", () => {});
  if (input !== null) child.stdin.end(input);
  const running = {
    child,
    code: undefined,
    get bytes() {
      return Buffer.concat(out);
    },
    get stdout() {
      return Buffer.concat(out).toString();
    },
    get stderr() {
      return Buffer.concat(err).toString();
    },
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
  };
  return running;
}

export const run = (command, options) => start(command, options).ended;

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
