// Builds dist/: the package with tsc, and the pages with esbuild.
import { spawnSync } from "node:child_process";
import { chmodSync, rmSync } from "node:fs";
import { build } from "esbuild";

rmSync("dist", { recursive: true, force: true });
const tsc = spawnSync(process.execPath, ["node_modules/typescript/bin/tsc"], { stdio: "inherit" });
if (tsc.status !== 0) process.exit(1);
chmodSync("dist/src/cli/main.js", 0o755);
// Only the bundles of the pages ship.
rmSync("dist/src/web", { recursive: true, force: true });

await build({
  entryPoints: ["src/web/*.html", "src/web/*.css", "src/web/*.svg", "src/web/*-page.ts"],
  outdir: "dist/web",
  loader: { ".html": "copy", ".svg": "copy" },
  bundle: true,
  splitting: true,
  minify: true,
  format: "esm",
  target: "es2022",
  logLevel: "warning",
});
