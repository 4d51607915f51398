import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { repoPath } from "../support/files.js";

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
  const files = readdirSync(repoPath("src", layer), { recursive: true }).filter((file) =>
    file.endsWith(".ts"),
  );
  const imported = files.flatMap((file) =>
    [
      ...readFileSync(repoPath("src", layer, file), "utf8").matchAll(
        /(?:from |import\()"(\.[^"]+)"/g,
      ),
    ].map(([, path]) => join(layer, dirname(file), path).split("/")[0]),
  );
  // ".." leads to gen/.
  const others = imported.filter((name) => ![layer, "..", "package-root.js"].includes(name));
  expect([...new Set(others)].sort()).toEqual(allowed);
});
