import { Argument, type Command, Option } from "commander";
import { SCHEMES } from "../../protocol/eddsa.js";
import { FILE_NAMES } from "../../protocol/files.js";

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
    .addHelpText("after", `\nExamples:\n${examples.map((line) => `  ${line}`).join("\n")}`);
}

export function fileArgument(usage: "<file>" | "[file]"): Argument {
  return new Argument(usage, "which file").choices(FILE_NAMES);
}

export function schemeOption(description: string): Option {
  return new Option("--scheme <scheme>", description).choices(SCHEMES);
}
