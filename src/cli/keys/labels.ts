// A key folder's name is a lossy form of the name and a hash (see `fileNameFor`), so label.json in
// it records the server and the name.

import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { fieldsOf } from "../../client/keys/key-export.js";
import { decodeText } from "../../protocol/base/text.js";
import { fileNameFor } from "../home/folders.js";
import { writePrivateFile } from "../home/private-file.js";

const LABEL = "label.json";

export interface Label {
  server?: string;
  name?: string;
}

export async function saveLabel(folder: string, label: Required<Label>): Promise<void> {
  const path = join(folder, LABEL);
  if (existsSync(path)) return;
  await writePrivateFile(path, "replace", (file) => file.writeFile(`${JSON.stringify(label)}\n`));
}

/**
 * Reads a folder's label. 0.1 wrote none, so failing that, the server and the name are guessed from
 * the pin and the folders' names, and a guess counts only if it gives the folder's hash.
 */
export async function labelOf(folder: string, likelyServer: string): Promise<Label> {
  const { server, name } = await fieldsIn(join(folder, LABEL));
  if (typeof server === "string" && typeof name === "string") return { server, name };
  const home = dirname(dirname(folder));
  const pin = await fieldsIn(join(home, "pins", `${basename(folder)}.json`));
  const urls = spellingsOf(home, ".:-/")
    .flatMap((host) => [host, host.replace(/^:1:?/, "[::1]:").replace(/:$/, "")])
    .flatMap((host) => [`https://${host}`, `http://${host}`]);
  const confirmed = (path: string, guesses: string[]): string | undefined =>
    guesses.find((guess) => fileNameFor(guess) === basename(path));
  return {
    server: confirmed(home, [likelyServer, ...urls]),
    name: confirmed(folder, [String(pin.name), ...spellingsOf(folder, " -._@")]),
  };
}

/** The fields of a JSON file, or {} if it is missing or damaged. */
export async function fieldsIn(path: string): Promise<Record<string, unknown>> {
  return fieldsOf(await readFile(path).then(decodeText, () => ""));
}

/** The texts that a folder's name may have come from, with each "_" as one of `separators`. */
function spellingsOf(path: string, separators: string): string[] {
  const [first = "", ...words] = basename(path).replace(/-\w+$/, "").split("_");
  if (words.length > 5) return [];
  return words.reduce(
    (starts, word) => starts.flatMap((start) => [...separators].map((mark) => start + mark + word)),
    [first],
  );
}
