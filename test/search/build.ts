import { randomUUID } from "node:crypto";
import { mkdirSync, readFileSync } from "node:fs";
import { relative, resolve } from "node:path";
import { build } from "esbuild";

/** The functions that `world.ts` replaces with quicker ones. */
const QUICKER = {
  "src/client/net/connection.ts": ["sleep"],
  "src/client/pins/rotations.ts": ["verifyQuickly"],
  "src/protocol/base/eddsa.ts": ["publicKeyOf", "createSignature", "verifySignature", "isOwnerKey"],
  "src/protocol/log/vrf.ts": ["verifyVrf"],
};

/** Bundles the search as a program. Each of `edits` is [file, text, the text to put in its place]. */
export async function buildSearch(edits = []) {
  const pending = new Set(edits);
  const load = ({ path }) => {
    const file = relative(".", path);
    let contents = readFileSync(path, "utf8");
    for (const edit of edits) {
      const [target, from, to] = edit;
      if (target === file && contents.includes(from)) pending.delete(edit);
      if (target === file) contents = contents.replace(from, to);
    }
    for (const one of QUICKER[file] ?? []) contents += `\n${one} = quicker.${one}(${one});`;
    return { contents, loader: "ts" };
  };
  // There it finds the libraries.
  mkdirSync("node_modules/.cache", { recursive: true });
  const outfile = resolve(`node_modules/.cache/densys-search-${randomUUID()}.mjs`);
  await build({
    entryPoints: ["test/search/main.ts"],
    plugins: [{ name: "search", setup: (bundler) => bundler.onLoad({ filter: /\.ts$/ }, load) }],
    packages: "external",
    ignoreAnnotations: true,
    bundle: true,
    platform: "node",
    format: "esm",
    logLevel: "error",
    outfile,
  });
  for (const [file, from] of pending) throw new Error(`${file} no longer has: ${from}`);
  return outfile;
}
