import { readFileSync } from "node:fs";
import { repoPath } from "./files.js";

/** The fenced blocks of a page that have exactly this info string, aimed at `server`. */
export function examplesIn(page, info, server = "http://localhost:8080") {
  const blocks = [...readFileSync(repoPath(page), "utf8").matchAll(/^```(.*)\n([\s\S]*?)^```$/gm)];
  return blocks
    .filter((block) => block[1] === info)
    .map((block) => block[2].replaceAll("http://localhost:8080", server));
}
