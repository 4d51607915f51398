// cli/home/ is the command's state on disk, under DENSYS_HOME: pins, the log's state and the
// default server. Files are private to the user and written atomically, and a damaged one is an
// error, never taken as absent. This file says where they are.

import { hash } from "node:crypto";
import { existsSync } from "node:fs";
import { userInfo } from "node:os";
import { isAbsolute, join, resolve } from "node:path";
import { SettingError } from "../../service/setting-values.js";

export function defaultDataDir(): string {
  return defaultFolder("server", "DENSYS_DATA_DIR");
}

export function clientHome(): string {
  return process.env.DENSYS_HOME ?? defaultFolder("client", "DENSYS_HOME");
}

/** Where the keys and pins for one server are kept. */
export function homeFor(server: string): string {
  return join(clientHome(), fileNameFor(server));
}

export function keyFolderIn(home: string, foldedName: string): string {
  return join(home, "keys", fileNameFor(foldedName));
}

/** Safe on any file system, recognisable to a person, and distinct for each text. */
export function fileNameFor(text: string): string {
  const readable = text.replace(/^https?:\/\//, "").replace(/[^a-z0-9]+/g, "_");
  return `${readable.slice(0, 40)}-${hash("sha256", text).slice(0, 32)}`;
}

/** Never one that depends on the working folder, which would scatter secret keys about. */
function defaultFolder(part: string, variable: string): string {
  const candidates = dataFolders().map((folder) => join(folder, part));
  const chosen = candidates.find((folder) => isAbsolute(folder));
  // 0.1 took the first, even a relative one. Starting afresh would hide what is there.
  const first = candidates[0] && resolve(candidates[0]);
  if (first && first !== chosen && existsSync(first)) {
    throw new SettingError(
      `HOME or XDG_DATA_HOME is not an absolute path, and there is data in ${first}; set ${variable} to that folder, or move it away`,
    );
  }
  if (chosen) return chosen;
  throw new SettingError(`there is no home folder; set ${variable}, or HOME to an absolute path`);
}

/** The platform's places for our data, best first. */
function dataFolders(): string[] {
  const { HOME, USERPROFILE, XDG_DATA_HOME, LOCALAPPDATA } = process.env;
  const under = (path: string, ...bases: (string | undefined)[]): string[] =>
    bases.filter((base) => base !== undefined).map((base) => join(base, path));
  switch (process.platform) {
    case "darwin":
      return under("Library/Application Support/densys", HOME, accountHome());
    case "win32":
      return [
        ...under("densys/Data", LOCALAPPDATA || undefined),
        ...under("AppData/Local/densys/Data", USERPROFILE, accountHome()),
      ];
    default:
      return [
        ...under("densys", XDG_DATA_HOME || undefined),
        ...under(".local/share/densys", HOME, accountHome()),
      ];
  }
}

function accountHome(): string | undefined {
  try {
    return userInfo().homedir;
  } catch {
    // A user id with no account.
    return undefined;
  }
}
