import { hash } from "node:crypto";
import { join } from "node:path";
import envPaths from "env-paths";

const DATA = envPaths("densys", { suffix: "" }).data;

export const DEFAULT_DATA_DIR: string = join(DATA, "server");

/** Where the keys and pins for one server are kept. */
export function homeFor(server: string): string {
  return join(process.env.DENSYS_HOME ?? join(DATA, "client"), fileNameFor(server));
}

/** Safe on any file system, recognisable to a person, and distinct for each text. */
export function fileNameFor(text: string): string {
  const readable = text.replace(/^https?:\/\//, "").replace(/[^a-z0-9]+/g, "_");
  return `${readable.slice(0, 40)}-${hash("sha256", text).slice(0, 32)}`;
}
