// The words with which another program, ssh or systemd, runs this same densys.

import { resolve } from "node:path";
import type { Command } from "commander";
import type { Session } from "../common/session.js";

/** It has the global options of the running command, and works from any folder. */
export function commandLine(session: Session, running: Command, ...words: string[]): string[] {
  const { passphraseFile, logPolicy, allowUnlogged, requireLog } = running.optsWithGlobals();
  const flags = flagsOf({
    server: session.server,
    passphraseFile: passphraseFile && resolve(passphraseFile),
    logPolicy: logPolicy && resolve(logPolicy),
    allowUnlogged,
    requireLog,
  });
  return [process.execPath, resolve(process.argv[1] as string), ...flags, ...words];
}

/** Undoes Commander's parsing. A value is joined to its flag, so it cannot be taken for another. */
export function flagsOf(
  options: Record<string, string | string[] | boolean | undefined>,
): string[] {
  return Object.entries(options).flatMap(([key, given]) => {
    const flag = `--${key.replace(/[A-Z]/g, "-$&").toLowerCase()}`;
    return [given || []].flat().map((value) => (value === true ? flag : `${flag}=${value}`));
  });
}
