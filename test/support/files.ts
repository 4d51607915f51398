import { mkdtempSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { inject } from "vitest";

export const repoPath = (...segments) =>
  join(fileURLToPath(new URL("../..", import.meta.url)), ...segments);
export const fixture = (path) => readFileSync(repoPath("test/fixtures", path));
export const jsonFixture = (path) => JSON.parse(fixture(path).toString());

export const hex = (bytes) => Buffer.from(bytes).toString("hex");
export const unhex = (text) => Buffer.from(text, "hex");
export const text = (bytes) => Buffer.from(bytes).toString();
export const concat = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const utf16 = (content) => Buffer.from(`\ufeff${content}`, "utf16le");

/** A private folder that goes when the run ends. */
export const tempDir = () => mkdtempSync(join(inject("scratch"), "t"));

export function tempFile(content, name = "file") {
  const path = join(tempDir(), name);
  writeFileSync(path, content);
  return path;
}
