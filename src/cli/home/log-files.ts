import { readFileSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import type { LogStore } from "../../client/index.js";
import { messageOf } from "../../protocol/base/errors.js";
import { decodeText, quote } from "../../protocol/base/text.js";
import { UsageError } from "../io/failure.js";
import { whileLocked } from "./file-lock.js";
import { fileNameFor } from "./folders.js";
import { cannotSave, ignoreMissing, writePrivateFile } from "./private-file.js";

const FORMAT = "densys-log-1";

/** The pinned log, the owner's notes on each name, and any evidence: a file for each. */
export function logFiles(home: string): LogStore {
  const placeOf = (key: string): string => join(home, "log", `${fileNameFor(key)}.json`);
  return {
    placeOf,
    async get(key) {
      const bytes = await readFile(placeOf(key)).catch(ignoreMissing);
      return bytes && parse(decodeText(bytes), placeOf(key));
    },
    set: (key, value) =>
      writePrivateFile(placeOf(key), "replace", (file) =>
        file.writeFile(`${JSON.stringify({ format: FORMAT, key, value }, null, 2)}\n`),
      ).catch((error) => {
        throw cannotSave("state of the log", error);
      }),
    lock: (_key, work) => whileLocked(join(home, "log.lock"), work),
  };
}

export function readPolicyFile(path: string): string {
  try {
    return decodeText(readFileSync(path));
  } catch (error) {
    throw new UsageError(`cannot read the policy ${quote(path)}: ${messageOf(error)}`);
  }
}

/** A damaged file must not pass for none, which would trust whatever log comes next. */
function parse(text: string, path: string): object {
  try {
    const { format, key, value } = JSON.parse(text);
    const isWhole = key === "log" ? value.policy !== undefined : typeof value === "object";
    if (format === FORMAT && value && isWhole) return value;
  } catch {
    // Reported below.
  }
  throw new Error(`${path} is damaged; restore it, or delete it to start afresh`);
}
