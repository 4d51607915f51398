import { rm } from "node:fs/promises";
import { join } from "node:path";
import { cannotSave, writePrivateFile } from "../private-file.js";
import { fieldsIn } from "./labels.js";

/** A rotation that the user has not yet seen the end of. The server may or may not have made it. */
export interface PendingRotation {
  /** The new key, in hex. */
  to: string;
  /** What to say afterwards, which the rotated name does not show. */
  warnings: string[];
}

export async function pendingRotation(folder: string): Promise<PendingRotation | undefined> {
  const { to, warnings } = await fieldsIn(pathIn(folder));
  if (typeof to !== "string") return undefined;
  return { to, warnings: Array.isArray(warnings) ? warnings.map(String) : [] };
}

export async function beginRotation(folder: string, rotation: PendingRotation): Promise<void> {
  await writePrivateFile(pathIn(folder), "replace", (file) =>
    file.writeFile(`${JSON.stringify(rotation)}\n`),
  ).catch((error) => {
    throw cannotSave("rotation", error);
  });
}

export function endRotation(folder: string): Promise<void> {
  return rm(pathIn(folder), { force: true });
}

function pathIn(folder: string): string {
  return join(folder, "rotation.json");
}
