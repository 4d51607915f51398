// What ends a command early: a signal, a closed terminal, or the end of the npm that runs it.

import { fstatSync, readFileSync } from "node:fs";
import { constants } from "node:os";
import { isatty } from "node:tty";

const WATCH_MS = 200;
/** A hang-up reaches npm and us together, so npm's end this close to it is the hang-up's doing. */
const SAME_HANG_UP_MS = 2000;

/** Node undoes what nohup arranges, so go by what it leaves: no terminal, and output to a file. */
const UNDER_NOHUP = ![0, 1, 2].some(isatty) && !fstatSync(2).isFIFO() && !fstatSync(2).isSocket();

let hungUpAt = Number.NEGATIVE_INFINITY;

export class Interrupted extends Error {
  readonly signal: NodeJS.Signals;

  constructor(signal: NodeJS.Signals) {
    super(`interrupted by ${signal}`);
    this.signal = signal;
  }

  /** Ends as if the signal had not been caught, so that a shell's loop stops too. */
  endProcess(): never {
    process.removeAllListeners(this.signal).kill(process.pid, this.signal);
    // A container's first process is immune to that.
    process.exit(128 + constants.signals[this.signal]);
  }
}

/**
 * Aborts at Ctrl-C, SIGTERM or a hang-up, unless SIGHUP has another use. The handlers stay, since
 * npm passes a Ctrl-C on a second time.
 */
export function untilInterrupted(onHangUp?: () => void): AbortSignal {
  const controller = new AbortController();
  const abort = (signal: NodeJS.Signals): void => controller.abort(new Interrupted(signal));
  process.on("SIGINT", abort).on("SIGTERM", abort);
  if (onHangUp || !UNDER_NOHUP) process.on("SIGHUP", onHangUp ?? abort);
  return controller.signal;
}

/** Stops waiting for `work` when interrupted. The work itself ends with the process. */
export function unlessInterrupted<T>(signal: AbortSignal, work: () => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    signal.addEventListener("abort", () => reject(signal.reason));
    work().then(resolve, reject);
  });
}

/** npm passes on only some signals, and only to its shell. So its end counts as a SIGTERM. */
export function followLauncher(): void {
  if (UNDER_NOHUP) {
    process.on("SIGHUP", () => {
      hungUpAt = performance.now();
    });
  }
  if (!isForegroundScript(process.env.npm_lifecycle_script ?? "")) return;
  const parent = process.ppid;
  const isShell = about(parent, "cmdline")?.split("\0")[1] === "-c";
  const npm = isShell ? parentOf(parent) : undefined;
  const timer = setInterval(() => {
    // A read that fails, as when descriptors run out, says nothing about npm.
    if (process.ppid === parent && (!isShell || (parentOf(parent) ?? npm) === npm)) return;
    clearInterval(timer);
    // Our own SIGHUP may still be on its way.
    setTimeout(() => {
      if (performance.now() - hungUpAt > SAME_HANG_UP_MS) process.kill(process.pid, "SIGTERM");
    }, WATCH_MS).unref();
  }, WATCH_MS).unref();
}

/** Whether npm's script runs densys itself and waits for it. Other programs pass the variable on. */
function isForegroundScript(script: string): boolean {
  const runsDensys =
    /(^|&&|;)\s*(\w+=\S*\s+)*(exec\s+)?(node\s+\S*cli\/main\.js|["']?densys["']?)(\s|$)/;
  return runsDensys.test(script) && !/(?<![&>])&(?!&)/.test(script);
}

function parentOf(pid: number): string | undefined {
  return about(pid, "status")?.match(/^PPid:\s*(\d+)/m)?.[1];
}

function about(pid: number, file: string): string | undefined {
  try {
    return readFileSync(`/proc/${pid}/${file}`, "utf8");
  } catch {
    return undefined;
  }
}
