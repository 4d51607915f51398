// Builds dist/: the package with tsc, and the pages with esbuild.
import { spawnSync } from "node:child_process";
import { chmodSync, renameSync, rmSync } from "node:fs";
import { build } from "esbuild";

// Built aside and swapped in, since a server may be running from dist/.
const out = "dist.new";
const remove = (path) => rmSync(path, { recursive: true, force: true });

remove(out);
const tsc = ["node_modules/typescript/bin/tsc", "--outDir", out];
if (spawnSync(process.execPath, tsc, { stdio: "inherit" }).status !== 0) process.exit(1);
chmodSync(`${out}/src/cli/main.js`, 0o755);
// Only the bundles of the pages ship.
remove(`${out}/src/web`);

await build({
  entryPoints: ["src/web/*.html", "src/web/*.css", "src/web/*.svg", "src/web/*-page.ts"],
  outdir: `${out}/web`,
  loader: { ".html": "copy", ".svg": "copy" },
  bundle: true,
  splitting: true,
  minify: true,
  format: "esm",
  target: "es2022",
  logLevel: "warning",
});

remove("dist");
renameSync(out, "dist");
