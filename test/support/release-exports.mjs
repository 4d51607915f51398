// Prints what the built package in the working folder exports: its types, values and methods.
// A program of its own, so that Node loads the package and Vite has nothing to transform.
import { readFileSync } from "node:fs";
import { pathToFileURL } from "node:url";

const DECLARED = /(?<=^export (type )?\{)[^}]*|(?<=^export (interface|type) )\w+/gm;

const { exports } = JSON.parse(readFileSync("package.json", "utf8"));
for (const [entry, { types, default: script }] of Object.entries(exports)) {
  console.log(entry);
  if (!types) continue;
  const lists = readFileSync(types, "utf8").match(DECLARED);
  const names = lists.flatMap((list) => list.match(/\w+(?=\s*(,|$))/g) ?? []);
  for (const [name, value] of Object.entries(await import(pathToFileURL(script)))) {
    const members = value.prototype
      ? [value, value.prototype].flatMap(Object.getOwnPropertyNames)
      : [];
    names.push(name, ...members.map((member) => `${name}.${member}`));
  }
  for (const name of names) console.log(entry, name);
}
