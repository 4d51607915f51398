// cli/io/ is the command's contact with its process: streams, prompts, signals, exit codes and
// `fetch`. Results go to stdout and everything else to stderr. All text passes through `printable`,
// since much of it is someone else's and could hold terminal escapes.

import { openSync } from "node:fs";
import { createInterface } from "node:readline";
import { Writable } from "node:stream";
import { ReadStream } from "node:tty";
import { printable } from "../../protocol/base/text.js";
import { UsageError } from "./failure.js";
import { fitted } from "./wrap.js";

/** Pass a list that may be long as it is. Spread into arguments, it would overflow the stack. */
export type Lines = (string | string[])[];

export function print(...lines: Lines): void {
  process.stdout.write(textOf(lines.flat()));
}

/** For words that a person reads, where `print` is for data. */
export function printFitted(...lines: Lines): void {
  print(lines.flat().flatMap((line) => fitted(line, process.stdout)));
}

export function tell(line: string): void {
  process.stderr.write(textOf(fitted(line, process.stderr)));
}

export function textOf(lines: string[]): string {
  return lines.map((line) => `${printable(line)}\n`).join("");
}

export function warn(warning: string): void {
  tell(`warning: ${warning}`);
}

export function linesOf(bytes: Uint8Array): string[] {
  return new TextDecoder()
    .decode(bytes)
    .replace(/\r?\n$/, "")
    .split(/\r?\n/);
}

interface Progress {
  update(detail: string): void;
  done(): void;
}

/** Redraws one line on a terminal. Elsewhere it writes a line at the start and every few seconds. */
export function progress(label: string): Progress {
  const { isTTY } = process.stderr;
  let shownAt = Number.NEGATIVE_INFINITY;
  return {
    update(detail) {
      if (performance.now() - shownAt < (isTTY ? 100 : 5000)) return;
      shownAt = performance.now();
      process.stderr.write(isTTY ? `\r\x1b[K${label}: ${detail}` : `${label}: ${detail}\n`);
    },
    done() {
      if (isTTY) process.stderr.write("\r\x1b[K");
    },
  };
}

export async function confirm(question: string): Promise<void> {
  if (!process.stdin.isTTY) throw new UsageError(`${question} Add --yes to confirm`);
  if (!(await askYesOrNo(process.stdin, question))) throw cancelled();
}

/** False where nobody would see the question. */
export async function agrees(question: string): Promise<boolean> {
  const input = process.stderr.isTTY && openTerminal();
  return input ? askYesOrNo(input, question).finally(() => input.destroy()) : false;
}

export async function askPassphrase(prompt = "Passphrase"): Promise<string> {
  const answer = await askHidden(prompt);
  if (answer !== undefined) return answer;
  throw new UsageError("a passphrase is needed; use --passphrase-file, or set DENSYS_PASSPHRASE");
}

/** One line, typed without an echo. Undefined where there is no terminal. */
export async function askHidden(prompt: string): Promise<string | undefined> {
  const input = openTerminal();
  if (!input) return undefined;
  const answer = ask(input, "", new Writable({ write: (_chunk, _encoding, next) => next() }));
  process.stderr.write(`${printable(prompt)}: `);
  try {
    return await answer;
  } finally {
    process.stderr.write("\n");
    input.destroy();
  }
}

/** The terminal itself, because stdin may be the pipe that a key came through. */
function openTerminal(): ReadStream | undefined {
  try {
    return new ReadStream(openSync("/dev/tty", "r"));
  } catch {
    return undefined;
  }
}

async function askYesOrNo(input: NodeJS.ReadableStream, question: string): Promise<boolean> {
  const lines = fitted(`${question} [y/N]`, process.stderr);
  const prompt = printable(lines.pop() ?? "");
  process.stderr.write(textOf(lines));
  const answer = await ask(input, `${prompt} `, process.stderr);
  return /^y(es)?$/i.test(answer.trim());
}

function ask(
  input: NodeJS.ReadableStream,
  prompt: string,
  output: NodeJS.WritableStream,
): Promise<string> {
  const lines = createInterface({ input, output, terminal: true });
  return new Promise<string>((resolve, reject) => {
    lines.on("close", () => reject(cancelled())).question(prompt, resolve);
  }).finally(() => lines.close());
}

function cancelled(): Error {
  return new Error("cancelled; nothing has changed");
}
