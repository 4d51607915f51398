// cli/commands/completion/ is Tab completion for bash, zsh and fish. Candidates come from the
// command tree and the names on this device, and no server is asked.

import { Argument, type Command, Option } from "commander";
import { printable } from "../../../protocol/base/text.js";
import { print } from "../../io/terminal.js";
import { localNames } from "../../keys/inventory.js";
import { define } from "../common/define.js";
import { Session, serverUrl } from "../common/session.js";
import { forBash, placeAfter, splitLine } from "./candidates.js";
import { SCRIPTS, type Shell } from "./scripts.js";

export function addCompletionCommand(program: Command): void {
  define(program, "completion", "print the script that completes commands and names at Tab", [
    "source <(densys completion bash)    # in ~/.bashrc",
    "source <(densys completion zsh)     # in ~/.zshrc, after compinit",
    "densys completion fish > ~/.config/fish/completions/densys.fish",
  ])
    .addArgument(new Argument("<shell>", "which shell").choices(Object.keys(SCRIPTS)))
    .addOption(new Option("--line <text>").hideHelp())
    .addOption(new Option("--word <text>").hideHelp())
    .action(async (shell: Shell, { line, word = "" }: { line?: string; word?: string }) => {
      if (line === undefined) return print(SCRIPTS[shell].split("\n"));
      const found = await complete(program, line);
      if (found === "files") return print("files");
      print("words", shell === "bash" ? found.map((each) => forBash(each, line, word)) : found);
    });
}

async function complete(program: Command, line: string): Promise<string[] | "files"> {
  const words = splitLine(line).words.slice(1);
  const current = words.pop() ?? "";
  const { expected, prefix, isLiteral, server } = placeAfter(program, words, current);
  if (expected === "files") return expected;
  const names = async (): Promise<string[]> =>
    (await localNames(server ? serverUrl(server) : new Session(program).server)).filter(
      // Before "--", a name that starts with a dash would be read as flags.
      (name) => name === printable(name) && (isLiteral || !name.startsWith("-")),
    );
  return [...new Set(expected === "names" ? await names() : expected)]
    .map((candidate) => prefix + candidate)
    .filter((candidate) => candidate.toLowerCase().startsWith(current.toLowerCase()));
}
