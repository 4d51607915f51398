import { createRequire } from "node:module";
import { dirname, join } from "node:path";

const root = dirname(createRequire(import.meta.url).resolve("densys/package.json"));

/** A file that ships in the package, found the same way from src/ and from dist/. */
export function packagePath(...segments: string[]): string {
  return join(root, ...segments);
}
