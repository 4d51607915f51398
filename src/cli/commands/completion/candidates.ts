// Works out what may stand at the cursor, from an unfinished command line and its shell quoting.

import type { Argument, Command, Option } from "commander";

/** What may stand at the cursor. */
type Expected = "files" | "names" | string[];

interface Place {
  expected: Expected;
  /** The `--flag=` that the word starts with, if any. */
  prefix: string;
  /** Whether `--` has been passed. */
  isLiteral: boolean;
  /** The value of `--server` on the line. */
  server?: string;
}

/** Follows the finished words down the command tree, to find what `current` can be. */
export function placeAfter(program: Command, words: string[], current: string): Place {
  let command = program;
  let [operands, isLiteral] = [0, false];
  let pending: Option | undefined;
  let server: string | undefined;
  const options = (): Option[] => {
    const help = command.createHelp();
    return [...help.visibleOptions(command), ...help.visibleGlobalOptions(command)];
  };
  const optionOf = (word: string): Option | undefined =>
    options().find(({ long, short }) => [long, short].includes(word.split("=")[0]));
  for (const word of words) {
    if (pending) {
      if (pending.long === "--server") server = word;
      pending = undefined;
    } else if (word === "--" && !isLiteral) isLiteral = true;
    else if (/^-./.test(word) && !isLiteral) {
      if (word.startsWith("--server=")) server = word.slice("--server=".length);
      if (!word.includes("=") && optionOf(word)?.required) pending = optionOf(word);
    } else if (word !== "help" || command.commands.length === 0) {
      const next = operands === 0 && command.commands.find((each) => each.name() === word);
      if (next) command = next;
      else operands++;
    }
  }
  const place = (expected: Expected, prefix = ""): Place => ({
    expected,
    prefix,
    isLiteral,
    server,
  });
  if (pending) return place(valuesOf(pending));
  if (current.startsWith("-") && !isLiteral) {
    const [prefix] = /^--[^=]*=/.exec(current) ?? [];
    if (prefix) return place(valuesOf(optionOf(current)), prefix);
    return place(options().flatMap(({ long }) => long ?? []));
  }
  if (command.commands.length > 0) {
    const commands = operands === 0 ? command.createHelp().visibleCommands(command) : [];
    return place(commands.map((each) => each.name()));
  }
  const all = command.registeredArguments;
  return place(valuesOf(all[operands] ?? all.find(({ variadic }) => variadic)));
}

/** Its choices, or else what its placeholder in the help says that it is. */
function valuesOf(slot: Option | Argument | undefined): Expected {
  if (!slot) return [];
  if (slot.argChoices) return slot.argChoices;
  const placeholder = "flags" in slot ? (/[<[](.*)/.exec(slot.flags)?.[1] ?? "") : slot.name();
  if (/^(names?|destination)\b/.test(placeholder)) return "names";
  return /path|file|folder|dir/.test(placeholder) ? "files" : [];
}

/** The words of an unfinished line, the last of which may be empty, and the quote that is open. */
export function splitLine(line: string): { words: string[]; openQuote: string } {
  const words: string[] = [];
  let word: string | undefined;
  let [openQuote, isEscaped] = ["", false];
  for (const character of line) {
    if (isEscaped) {
      word = (word ?? "") + character;
      isEscaped = false;
    } else if (character === "\\" && openQuote !== "'") isEscaped = true;
    else if (character === openQuote) openQuote = "";
    else if (!openQuote && /["']/.test(character)) [openQuote, word] = [character, word ?? ""];
    else if (openQuote || !/[ \t\n]/.test(character)) word = (word ?? "") + character;
    else if (word !== undefined) {
      words.push(word);
      word = undefined;
    }
  }
  return { words: [...words, word ?? ""], openQuote };
}

/** bash puts a candidate on the line as it is, in place of only what follows a ":" or an "=". */
export function forBash(candidate: string, line: string, replaced: string): string {
  const { words, openQuote } = splitLine(line);
  const kept = splitLine(line.slice(0, line.length - replaced.length)).words;
  const text = candidate.slice(kept[words.length - 1]?.length ?? 0);
  if (openQuote === "'") return text.replaceAll("'", "'\\''");
  if (openQuote) return text.replace(/["$`\\]/g, "\\$&").replaceAll("!", '"\\!"');
  return text.replace(/[^\w\u0080-\u{10ffff}./=-]/gu, "\\$&");
}
