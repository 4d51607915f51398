import { Argument, type Command, Option } from "commander";
import { SCHEMES } from "../../../protocol/base/eddsa.js";
import { FILE_NAMES } from "../../../protocol/records/files.js";
import { COLUMNS } from "../../io/wrap.js";

/** Adds a command whose help ends with examples. */
export function define(
  parent: Command,
  usage: string,
  summary: string,
  examples: string[],
): Command {
  return parent
    .command(usage)
    .description(summary)
    .addHelpText("after", `\nExamples:\n${examples.flatMap(exampleLines).join("\n")}`);
}

/** An example that is too wide goes on after a backslash, with its comment below it. */
function exampleLines(example: string): string[] {
  if (example.length + 2 <= COLUMNS) return [`  ${example}`];
  const [command = "", comment] = example.split(/ +(?=# )/);
  const lines = [" "];
  // It breaks only before a flag or a pipe, and outside quotes.
  for (const part of command.split(/ (?=--\w|\| )(?=(?:[^"']|"[^"]*"|'[^']*')*$)/)) {
    const last = lines.pop() as string;
    if (last === " " || `${last} ${part} \\`.length <= COLUMNS) lines.push(`${last} ${part}`);
    else lines.push(`${last} \\`, `    ${part}`);
  }
  return comment ? [...lines, `    ${comment}`] : lines;
}

export function fileArgument(usage: "<file>" | "[file]"): Argument {
  return new Argument(usage, "which file").choices(FILE_NAMES);
}

export function schemeOption(description: string): Option {
  return new Option("--scheme <scheme>", description).choices(SCHEMES);
}
