import { join } from "node:path";
import { toHex } from "../../protocol/bytes.js";
import { cannotSave, writePrivateFile } from "../private-file.js";
import type { PublicHalf } from "./key-file.js";
import { fieldsIn } from "./labels.js";

// Keys that this device has replaced or restored from a backup. Any of them may have been stolen,
// and a server that leaves one out of the history makes it look unused, so we keep our own list.

/** In hex. */
export async function pastKeys(folder: string): Promise<string[]> {
  const { keys } = await fieldsIn(pathIn(folder));
  return Array.isArray(keys) ? keys.map(String) : [];
}

export async function addPastKeys(folder: string, added: PublicHalf[]): Promise<void> {
  const digits = added.map(({ publicKey }) => toHex(publicKey.key));
  const keys = [...new Set([...(await pastKeys(folder)), ...digits])];
  await writePrivateFile(pathIn(folder), "replace", (file) =>
    file.writeFile(`${JSON.stringify({ keys })}\n`),
  ).catch((error) => {
    throw cannotSave("list of past keys", error);
  });
}

function pathIn(folder: string): string {
  return join(folder, "past.json");
}
