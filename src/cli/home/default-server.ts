import { readFileSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { baseUrlOf } from "../../client/net/connection.js";
import { hasCode } from "../../protocol/base/errors.js";
import { decodeText } from "../../protocol/base/text.js";
import { clientHome } from "./folders.js";
import { cannotSave, writePrivateFile } from "./private-file.js";

const path = (): string => join(clientHome(), "default-server");

/** A damaged file is an error, or commands would go to another server unnoticed. */
export function savedServer(): string | undefined {
  const file = path();
  try {
    return baseUrlOf(decodeText(readFileSync(file)).trim());
  } catch (error) {
    if (hasCode(error, "ENOENT") || hasCode(error, "ENOTDIR")) return undefined;
    throw new Error(`cannot read a URL from ${file}; save one with densys default-server URL`);
  }
}

export async function saveServer(server: string | undefined): Promise<void> {
  const saving = server
    ? writePrivateFile(path(), "replace", (file) => file.writeFile(`${server}\n`))
    : rm(path(), { force: true });
  await saving.catch((error) => {
    throw cannotSave("default server", error);
  });
}
