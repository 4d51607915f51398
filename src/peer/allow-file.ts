// A listener whose allowed names are in a file that can change while it runs.

import { createReadStream } from "node:fs";
import { stat } from "node:fs/promises";
import { buffer } from "node:stream/consumers";
import { sleep } from "../client/net/connection.js";
import { messageOf } from "../protocol/base/errors.js";
import { decodeText, quote } from "../protocol/base/text.js";
import { foldName } from "../protocol/names/name.js";
import { type Listener, type ListenOptions, listen as listenFor } from "./channel/listen.js";

const MAX_FILE_BYTES = 65_536;
/** Reading needs no help from the system, so it also sees a file or a link that was replaced. */
const POLL_MS = 500;
/** A name, in quotes or not, and perhaps a comment. "desk #2" could be either, so it is neither. */
const LINE = /^(?:"([^"]*)"|((?:(?!\s#).)*?))(?:\s+#+(?:\s.*)?)?$/s;

export interface AllowOptions {
  /** The names that may call. */
  allow?: string[] | undefined;
  /** A file of more names, one a line, which is read again when it changes. */
  allowFile?: string | undefined;
}

export type ListenerOptions = Omit<ListenOptions, "allow"> & AllowOptions;

/** What one look at the file found. */
export interface Reading {
  /** Folded. */
  names: string[];
  /** The name on a last line that has no line end, and so may be the start of another name. */
  unfinished?: string | undefined;
  problem?: string | undefined;
}

/** Waits for callers, as the device that has `name`. It resolves once they can reach it. */
export async function listen(name: string, options: ListenerOptions): Promise<Listener> {
  const { allowFile: path, onWarning = process.emitWarning } = options;
  let given = options.allow ?? [];
  if (path === undefined) return listenFor(name, { ...options, allow: given });
  let reading = await readAllowFile(path);
  if (reading.problem) throw new Error(`cannot use ${quote(path)}: ${reading.problem}`);
  let listed = reading.names;
  let listener: Listener | undefined;
  const apply = async (): Promise<void> => listener?.setAllow([...given, ...listed]);
  const update = (): void => void apply().catch((error) => onWarning(messageOf(error)));
  const ended = new AbortController();

  async function follow(file: string): Promise<void> {
    let warned: string | undefined;
    for (await sleep(POLL_MS, ended.signal); !ended.signal.aborted; ) {
      const [earlier, before] = [reading, listed];
      reading = await readAllowFile(file);
      listed = allowedAfter(listed, earlier, reading);
      if (listed.join("\n") !== before.join("\n")) update();
      if (isSame(earlier, reading)) {
        const warning = warningAbout(reading, listed);
        if (warning && warning !== warned) onWarning(`${quote(file)}: ${warning}`);
        warned = warning;
      }
      await sleep(POLL_MS, ended.signal);
    }
  }

  // From now on, since the wait for the phonebook may be long.
  const first = listed;
  void follow(path);
  const stop = (): void => ended.abort();
  try {
    listener = await listenFor(name, { ...options, allow: [...given, ...first] });
  } catch (error) {
    stop();
    throw error;
  }
  listener.closed.then(stop, stop);
  if (listed.join("\n") !== first.join("\n")) update();
  return {
    ...listener,
    async setAllow(names) {
      given = names.map((one) => foldName(one));
      await apply();
    },
  };
}

/**
 * Who is allowed after two looks in a row. A name leaves once neither has it, which spares it the
 * moment in which an editor has emptied the file. It enters only from a finished line of a file that
 * is sound and at rest.
 */
export function allowedAfter(allowed: string[], earlier: Reading, later: Reading): string[] {
  if (isSame(earlier, later) && !later.problem)
    return later.names.filter((name) => name !== later.unfinished || allowed.includes(name));
  return allowed.filter((name) => earlier.names.includes(name) || later.names.includes(name));
}

export function parseAllowFile(bytes: Uint8Array): Reading {
  // Older Windows programs save this. It is taken line by line, so damage to one alters no other.
  const legacy = bytes.includes(0)
    ? []
    : new TextDecoder("windows-1252").decode(bytes).split(/\r\n?|\n/);
  const lines = decodeText(bytes)
    .split("\n")
    .map((line, index) => ((line.includes("\ufffd") && legacy[index]) || line).trim());
  const names = new Set<string>();
  let [unfinished, problem]: (string | undefined)[] = [];
  for (const [index, line] of lines.entries()) {
    if (line === "" || line.startsWith("#")) continue;
    try {
      const [isValid, quoted, plain = ""] = LINE.exec(line.replace(/\s+/g, " ")) ?? [];
      if (!isValid)
        throw new Error('put a space after the "#" of a comment, or the name in double quotes');
      const name = foldName(quoted ?? plain);
      if (index === lines.length - 1 && !names.has(name)) unfinished = name;
      names.add(name);
    } catch (error) {
      problem ??= `line ${index + 1}: ${messageOf(error)}`;
    }
  }
  return { names: [...names], unfinished, problem };
}

async function readAllowFile(path: string): Promise<Reading> {
  try {
    if (!(await stat(path)).isFile()) throw new Error("it is not a regular file");
    const bytes = await buffer(createReadStream(path, { end: MAX_FILE_BYTES }));
    if (bytes.length > MAX_FILE_BYTES) throw new Error(`it has over ${MAX_FILE_BYTES} bytes`);
    return parseAllowFile(bytes);
  } catch (error) {
    return { names: [], problem: messageOf(error).replace(/^E\w+: ([^,]+),.*/s, "$1") };
  }
}

function warningAbout({ problem, unfinished }: Reading, allowed: string[]): string | undefined {
  if (problem) return `${problem}; until that is mended, names can only leave the list`;
  if (!unfinished || allowed.includes(unfinished)) return undefined;
  return `${quote(unfinished)} is not allowed yet, as its line may be half written; end the line`;
}

function isSame(one: Reading, other: Reading): boolean {
  return JSON.stringify(one) === JSON.stringify(other);
}
