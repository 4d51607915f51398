// Packs `densys-client` from src/client and the types in dist/. Arguments go to `npm pack`.
import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { build } from "esbuild";

const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));
const ours = readJson("package.json");
const packageOf = (specifier) => specifier.match(/^(@[^/]+\/)?[^/]+/)[0];

/** Installed, they would bring 3 MB of post-quantum code and second copies of other libraries. */
const BUNDLED = ["age-encryption", "@noble/post-quantum"];
const TYPES = "src/client/index.d.ts";

/** Gives the packages that the code imports, and the folders of those that it contains. */
async function bundle(folder) {
  const imported = new Set();
  const leaveOut = ({ path, importer }) => {
    const isInside = /(^|[\\/])node_modules[\\/]/.test(importer);
    if (!importer || isInside || BUNDLED.includes(packageOf(path))) return undefined;
    imported.add(packageOf(path));
    return { external: true, sideEffects: false };
  };
  const { metafile } = await build({
    entryPoints: ["src/client/index.ts"],
    outdir: join(folder, "dist"),
    plugins: [{ name: "imports", setup: (on) => on.onResolve({ filter: /^[^.]/ }, leaveOut) }],
    bundle: true,
    splitting: true,
    preserveSymlinks: true,
    format: "esm",
    target: "es2022",
    metafile: true,
    logLevel: "warning",
  });
  const contained = Object.keys(metafile.inputs).flatMap(
    (path) => path.match(/.*node_modules\/(@[^/]+\/)?[^/]+/)?.[0] ?? [],
  );
  return { imported: [...imported].sort(), contained: [...new Set(contained)].sort() };
}

/** Copies a declaration file, and those that it refers to. */
function copyTypes(folder, file) {
  const [from, to] = [join("dist", file), join(folder, "types", file)];
  if (existsSync(to)) return;
  cpSync(from, to);
  for (const [, path] of readFileSync(from, "utf8").matchAll(/"(\.\.?\/[^"]+)\.js"/g))
    copyTypes(folder, join(dirname(file), `${path}.d.ts`));
}

function licenceOf(path) {
  const { name, version } = readJson(join(path, "package.json"));
  return `${name} ${version}\n\n${readFileSync(join(path, "LICENSE"), "utf8")}`;
}

function manifest(imported) {
  const versionOf = (name) => {
    if (name in ours.dependencies) return ours.dependencies[name];
    throw new Error(`the client imports ${name}, which is not among the dependencies`);
  };
  return {
    name: "densys-client",
    version: ours.version,
    description: "The client library of the densys phonebook, for Node and browsers",
    type: "module",
    engines: ours.engines,
    types: `./types/${TYPES}`,
    exports: {
      ".": { types: `./types/${TYPES}`, default: "./dist/index.js" },
      "./package.json": "./package.json",
    },
    sideEffects: false,
    dependencies: Object.fromEntries(imported.map((name) => [name, versionOf(name)])),
  };
}

/** The library's page. Its links lead to pages that this package does not have. */
function readme() {
  return readFileSync("docs/library.md", "utf8")
    .replaceAll('from "densys/client"', 'from "densys-client"')
    .replace(/\[([^\]]+)\]\((?!#|https:)[^)]+\)/g, "$1");
}

const folder = mkdtempSync(join(tmpdir(), "densys-client-"));
try {
  const { imported, contained } = await bundle(folder);
  copyTypes(folder, TYPES);
  writeFileSync(join(folder, "package.json"), JSON.stringify(manifest(imported), null, 2));
  writeFileSync(join(folder, "README.md"), readme());
  writeFileSync(join(folder, "THIRD-PARTY-LICENSES"), contained.map(licenceOf).join("\n\n"));
  execFileSync("npm", ["pack", folder, ...process.argv.slice(2)], { stdio: "inherit" });
} finally {
  rmSync(folder, { recursive: true, force: true });
}
