import { mkdirSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { build } from "esbuild";

const ENTRY = "src/cli/main.ts";
const IMPORT = /^import [^;]*;$/gm;

/**
 * Compiles the command, from its real entry point, to a module that exports it as a function. Each
 * call has its own `process` and the command's modules afresh, and shares the loaded libraries.
 */
export async function buildCommand() {
  const { dependencies } = createRequire(import.meta.url)("../../package.json");
  const { outputFiles } = await build({
    entryPoints: [ENTRY],
    // Commander reads the environment and prints help, so it has to see the call's `process`.
    external: Object.keys(dependencies).filter((name) => name !== "commander"),
    define: {
      "globalThis.fetch": "fetch",
      "import.meta.url": JSON.stringify(pathToFileURL(ENTRY)),
    },
    bundle: true,
    platform: "node",
    format: "esm",
    write: false,
  });
  const code = outputFiles[0].text.replace(/^#!.*/, "");
  const head = "export default async function ({ process, require, fetch }) {";
  // There it finds the libraries, and Vitest leaves it to Node.
  mkdirSync("node_modules/.cache", { recursive: true });
  const path = resolve(`node_modules/.cache/densys-command-${process.pid}.mjs`);
  writeFileSync(path, [...code.match(IMPORT), head, code.replace(IMPORT, ""), "}"].join("\n"));
  return path;
}
