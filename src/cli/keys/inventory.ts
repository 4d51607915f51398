// Finds the keys and pins under DENSYS_HOME, across all servers. It needs no passphrase.

import { readdir } from "node:fs/promises";
import { basename, join } from "node:path";
import { toHex } from "../../protocol/base/bytes.js";
import { quote, shellWord } from "../../protocol/base/text.js";
import { foldName } from "../../protocol/names/name.js";
import { clientHome, fileNameFor, homeFor } from "../home/folders.js";
import { numbersIn, savedKeysIn } from "./keyring.js";
import { fieldsIn, type Label, labelOf } from "./labels.js";

export interface KeyFolder extends Label {
  folder: string;
}

/** Every folder that holds a key. `likelyServer` helps to identify those without a label. */
export async function keyFolders(likelyServer: string): Promise<KeyFolder[]> {
  const found: KeyFolder[] = [];
  for (const folder of await pathsUnder("keys")) {
    if ((await numbersIn(folder).catch(() => [])).length > 0)
      found.push({ folder, ...(await labelOf(folder, likelyServer)) });
  }
  return found;
}

/** The error for a name with no key here, with a hint if another server URL has keys for it. */
export async function noSecretKey(server: string, name: string): Promise<Error> {
  const problem = `there is no secret key for ${quote(name)} at ${server} here`;
  const hint = await keysElsewhere(server, name);
  return new Error(`${problem}; ${hint ?? "run densys provision or densys import"}`);
}

/** Advice for the user, if the name's keys are kept under another server URL. */
export async function keysElsewhere(server: string, name: string): Promise<string | undefined> {
  const places = (await keyFolders(server)).filter(
    (place) => place.server !== server && basename(place.folder) === fileNameFor(foldName(name)),
  );
  const [first] = places;
  if (!first) return undefined;
  const where = places.map((place) => place.server ?? place.folder).join(" and ");
  const option = first.server ? `use --server ${shellWord(first.server)}, or ` : "";
  return `its keys are kept for ${where}; if that is the same server, ${option}copy them with: densys import -- ${shellWord(name)} ${shellWord(first.folder)}`;
}

/** In hex: the public halves of all the keys here, and every pinned key. */
export async function localPublicKeys(): Promise<string[]> {
  const digits: string[] = [];
  for (const folder of await pathsUnder("keys")) {
    const keys = await savedKeysIn(folder).catch(() => []);
    digits.push(...keys.map(({ keyFile }) => toHex(keyFile)));
  }
  for (const path of await pathsUnder("pins")) digits.push(JSON.stringify(await fieldsIn(path)));
  return digits.flatMap((text) => text.match(/[0-9a-f]{64}/g) ?? []);
}

/** The names that have keys or a pin here for one server. */
export async function localNames(server: string): Promise<string[]> {
  const names = new Map<string, unknown>();
  for (const path of await inside(join(homeFor(server), "pins")))
    if (path.endsWith(".json")) names.set(basename(path, ".json"), (await fieldsIn(path)).name);
  for (const folder of await inside(join(homeFor(server), "keys")))
    if (!names.has(basename(folder)))
      names.set(basename(folder), (await labelOf(folder, server)).name);
  return [...names.values()].filter((name) => typeof name === "string");
}

/** The names that have a secret key here for one server. */
export async function ownNames(server: string): Promise<string[]> {
  const names: (string | undefined)[] = [];
  for (const folder of await inside(join(homeFor(server), "keys")))
    if ((await numbersIn(folder).catch(() => [])).length > 0)
      names.push((await labelOf(folder, server)).name);
  return names.filter((name) => name !== undefined);
}

async function inside(folder: string): Promise<string[]> {
  return (await readdir(folder).catch(() => [])).sort().map((entry) => join(folder, entry));
}

async function pathsUnder(kind: "keys" | "pins"): Promise<string[]> {
  const homes = await inside(clientHome());
  return (await Promise.all(homes.map((home) => inside(join(home, kind))))).flat();
}
