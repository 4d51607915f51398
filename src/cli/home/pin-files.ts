import { readFile } from "node:fs/promises";
import { join } from "node:path";
import type { Pin, PinStore } from "../../client/index.js";
import { decodeText } from "../../protocol/base/text.js";
import { whileLocked } from "./file-lock.js";
import { fileNameFor } from "./folders.js";
import { logFiles } from "./log-files.js";
import { cannotSave, ignoreMissing, writePrivateFile } from "./private-file.js";

const FORMAT = "densys-pin-1";

/** One file for each pin, so that commands running side by side do not lose each other's. */
export function pinFiles(home: string): PinStore {
  const pathOf = (name: string): string => join(home, "pins", `${fileNameFor(name)}.json`);
  return {
    async get(name) {
      const path = pathOf(name);
      const bytes = await readFile(path).catch(ignoreMissing);
      return bytes ? parsePin(decodeText(bytes), path) : undefined;
    },
    set: (name, pin) =>
      writePrivateFile(pathOf(name), "replace", (file) =>
        file.writeFile(`${JSON.stringify({ format: FORMAT, name, pin }, null, 2)}\n`),
      ).catch((error) => {
        throw cannotSave("pin", error);
      }),
    lock: (_name, work) => whileLocked(join(home, "pins.lock"), work),
    logStore: logFiles(home),
  };
}

function isWhole(recovery: Pin["recovery"]): boolean {
  if (recovery === undefined) return true;
  const { key, counter } = recovery;
  return Number.isSafeInteger(counter) && (key === null || /^[0-9a-f]{64}$/.test(key));
}

/** A damaged pin must not pass for no pin, which would trust whatever comes next. */
function parsePin(text: string, path: string): Pin {
  try {
    const { format, pin } = JSON.parse(text);
    if (
      format === FORMAT &&
      /^[0-9a-f]{64}$/.test(pin.key) &&
      pin.revision > 0 &&
      pin.files &&
      isWhole(pin.recovery) &&
      (!pin.log ||
        (/^[0-9a-f]{64}$/.test(pin.log.head) && Number.isSafeInteger(pin.log.version))) &&
      [pin.revocation ?? "", ...Object.values(pin.written ?? {})].every((hex) =>
        /^([0-9a-f]{2})*$/.test(hex),
      )
    )
      return pin;
  } catch {
    // Reported below.
  }
  throw new Error(`the pin ${path} is damaged; restore it, or replace it with densys trust NAME`);
}
