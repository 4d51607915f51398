import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { repoPath } from "../support/files.js";

/** More than this is no longer taken in at a glance. */
const MAX_FILES_IN_A_FOLDER = 12;

const files = readdirSync(repoPath("src"), { recursive: true }).filter((file) =>
  /\.(ts|mjs)$/.test(file),
);

/** Every import within src/ as [from, to], those of types and those on demand too. */
const imports = files.flatMap((file) =>
  [
    ...readFileSync(repoPath("src", file), "utf8").matchAll(
      /(?:from |import\(|import )"(\.[^"]+)"/g,
    ),
  ]
    .map(([, path]) => [file, join(dirname(file), path).replace(/\.js$/, ".ts")])
    .filter(([, target]) => !target.startsWith("..") && target !== "package-root.ts"),
);

/** The two entries of one folder, files or subfolders, that an import leads from and to. */
function siblingsOf([from, to]) {
  const [a, b] = [from.split("/"), to.split("/")];
  const depth = a.findIndex((part, index) => part !== b[index]) + 1;
  return [a.slice(0, depth).join("/"), b.slice(0, depth).join("/")];
}

/** Each circle that a depth-first search closes, as text. */
function circlesIn(edges) {
  const [circles, done] = [[], new Set()];
  const visit = (node, path) => {
    if (path.includes(node)) circles.push([...path.slice(path.indexOf(node)), node].join(" → "));
    if (path.includes(node) || done.has(node)) return;
    const targets = new Set(edges.filter(([from]) => from === node).map(([, to]) => to));
    for (const target of targets) visit(target, [...path, node]);
    done.add(node);
  };
  for (const [from] of edges) visit(from, []);
  return circles;
}

const importsOfParents = (edges) =>
  edges.filter((edge) => {
    const [from, to] = siblingsOf(edge);
    return from !== edge[0] && to === edge[1];
  });

test.each([
  ["protocol", []],
  ["store", ["protocol"]],
  ["phonebook", ["protocol", "store"]],
  ["server", ["phonebook", "protocol"]],
  ["service", ["phonebook", "protocol", "server", "store"]],
  ["peer", ["client", "protocol"]],
  ["audit", ["client", "protocol"]],
  ["cli", ["audit", "client", "peer", "phonebook", "protocol", "service", "store"]],
  ["client", ["protocol"]],
  ["web", ["client", "protocol"]],
])("%s imports only %j", (layer, allowed) => {
  const others = imports.map(siblingsOf).flatMap(([from, to]) => (from === layer ? [to] : []));
  expect([...new Set(others)].sort()).toEqual(allowed);
});

test("no file or folder is in an import circle", () => {
  expect(circlesIn(imports.map(siblingsOf))).toEqual([]);
});

test("no subfolder imports a file of a folder above it", () => {
  expect(importsOfParents(imports)).toEqual([]);
});

test(`no folder has more than ${MAX_FILES_IN_A_FOLDER} source files of its own`, () => {
  const folders = files.map(dirname);
  const isCrowded = (folder) =>
    folders.filter((one) => one === folder).length > MAX_FILES_IN_A_FOLDER;
  expect([...new Set(folders)].filter(isCrowded)).toEqual([]);
});

test("the rules above see the faults that they are for", () => {
  const edges = [
    ["a/x/1.ts", "a/y/1.ts"],
    ["a/y/2.ts", "a/x/2.ts"],
    ["a/x/1.ts", "a/top.ts"],
    ["a/main.ts", "a/y/1.ts"],
  ];
  expect(circlesIn(edges.map(siblingsOf))).toEqual(["a/x → a/y → a/x"]);
  expect(importsOfParents(edges)).toEqual([["a/x/1.ts", "a/top.ts"]]);
});

test("every file and folder that docs/architecture.md names is there", () => {
  const page = readFileSync(repoPath("docs/architecture.md"), "utf8");
  const named = [...page.matchAll(/`([\w/-]+(?:\.ts|\.sql|\/))`/g)].map(([, path]) => path);
  const isThere = (path) =>
    existsSync(repoPath(path)) ||
    existsSync(repoPath("src", path)) ||
    files.some((file) => `${file}/`.includes(`/${path.replace(/\/$/, "")}/`));
  expect(named.length).toBeGreaterThan(40);
  expect(named.filter((path) => !isThere(path))).toEqual([]);
});
