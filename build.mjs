// Builds dist/: the package with tsc, and the command and the pages with esbuild.
import { spawnSync } from "node:child_process";
import { chmodSync, readdirSync, readFileSync, renameSync, rmSync } from "node:fs";
import { build } from "esbuild";

// Built aside and swapped in, since a server may be running from dist/.
const out = "dist.new";
const remove = (path) => rmSync(path, { recursive: true, force: true });

remove(out);
const tsc = ["node_modules/typescript/bin/tsc", "--outDir", out];
if (spawnSync(process.execPath, tsc, { stdio: "inherit" }).status !== 0) process.exit(1);
// Of these two, only the bundles ship.
remove(`${out}/src/cli`);
remove(`${out}/src/web`);

// Finding and loading hundreds of small modules would double the time that a command takes to start.
const MANY_MODULES = /^(@bufbuild|@connectrpc|@noble|@scure)\//;
const { dependencies } = JSON.parse(readFileSync("package.json", "utf8"));
await build({
  entryPoints: ["src/cli/main.ts"],
  outdir: `${out}/src/cli`,
  external: Object.keys(dependencies).filter((name) => !MANY_MODULES.test(name)),
  bundle: true,
  splitting: true,
  platform: "node",
  format: "esm",
  target: "node20.19",
  logLevel: "warning",
});
chmodSync(`${out}/src/cli/main.js`, 0o755);

// Each page is bundled apart: shared chunks would make it load what only another page uses.
const scripts = readdirSync("src/web").filter((file) => file.endsWith("-page.ts"));
for (const files of [["*.html", "*.css", "*.svg"], ...scripts.map((script) => [script])]) {
  await build({
    entryPoints: files.map((file) => `src/web/${file}`),
    outdir: `${out}/web`,
    loader: { ".html": "copy", ".svg": "copy" },
    bundle: true,
    splitting: true,
    minify: true,
    format: "esm",
    target: "es2022",
    logLevel: "warning",
  });
}

remove("dist");
renameSync(out, "dist");
