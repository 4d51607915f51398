import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { fieldsOf } from "../../client/keys/key-export.js";
import { decodeText } from "../../protocol/base/text.js";
import { fileNameFor } from "../home/folders.js";
import { writePrivateFile } from "../home/private-file.js";

// A folder's name cannot always be read back, so a label says whose keys it holds.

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

/** Release 2920059 wrote no labels. The pin has the name, and the folder's hash confirms a guess. */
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

/** None if the file is missing or damaged. */
export async function fieldsIn(path: string): Promise<Record<string, unknown>> {
  return fieldsOf(await readFile(path).then(decodeText, () => ""));
}

function spellingsOf(path: string, separators: string): string[] {
  const [first = "", ...words] = basename(path).replace(/-\w+$/, "").split("_");
  if (words.length > 5) return [];
  return words.reduce(
    (starts, word) => starts.flatMap((start) => [...separators].map((mark) => start + mark + word)),
    [first],
  );
}
