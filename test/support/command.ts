import { createRequire } from "node:module";
import { Socket } from "node:net";
import { Readable } from "node:stream";
import { inject } from "vitest";

// Runs densys inside the test's process, which spares the start of Node and of the libraries.

const realRequire = createRequire(import.meta.url);

/** These exit, start programs, or use the standard streams by their descriptors. */
const NEEDS_A_PROCESS =
  /^(serve|witness|ssh.*|connect|listen|up|announce|watch|\/dev\/(std|fd).*)$/;

/** Node and the libraries read other variables, from the real environment only. */
const READ_BY_THE_COMMAND = /^(DENSYS_|DATABASE_URL$)/;

export const canRunInProcess = (args, { env = {}, input, ...spawnOptions } = {}) =>
  input !== null &&
  Object.keys(spawnOptions).length === 0 &&
  Object.keys(env).every((name) => READ_BY_THE_COMMAND.test(name)) &&
  // The embedded Postgres is tied to the life of the process that starts it.
  (args[0] !== "admin" || !!env.DATABASE_URL) &&
  (args.includes("--help") || !args.some((word) => NEEDS_A_PROCESS.test(word)));

/** Gives the exit code, and adds what is printed to the lists `out` and `err`. */
export async function runInProcess(args, { env, input = "" }, out, err) {
  const { default: main } = await import(inject("command"));
  const overrides = {
    // As the system passes them: in UTF-8.
    argv: [process.execPath, "densys", ...args.map((word) => Buffer.from(`${word}`).toString())],
    execArgv: [],
    env: Object.fromEntries(
      Object.entries(env).flatMap(([name, value]) =>
        value === undefined ? [] : [[name, `${value}`]],
      ),
    ),
    stdin: Readable.from(inPieces(Buffer.from(input)), { objectMode: false }),
    stdout: collecting(out, 1),
    stderr: collecting(err, 2),
    exitCode: undefined,
    // No signal comes, and the test's process must keep its own handlers.
    on: () => own,
  };
  const own = new Proxy(overrides, {
    get: (_, key) => (key in overrides ? overrides : process)[key],
  });
  const require = (name) => (name === "node:process" ? own : realRequire(name));
  await main({ process: own, require, fetch });
  return own.exitCode ?? 0;
}

const PIPE_BYTES = 65_536;

function* inPieces(bytes) {
  for (let at = 0; at < bytes.length; at += PIPE_BYTES) yield bytes.subarray(at, at + PIPE_BYTES);
}

function collecting(chunks, fd) {
  const write = (chunk, _encoding, done) => {
    chunks.push(Buffer.from(chunk));
    done();
  };
  // The command takes anything but a Socket for a file, and writes to the real descriptor.
  return Object.assign(new Socket(), { _write: write, _writev: null, fd });
}
