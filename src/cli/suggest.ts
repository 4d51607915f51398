import { Command } from "commander";
import { messageOf } from "../protocol/errors.js";

/** " (did you mean …?)" or nothing. Commander offers its guess only in an error, so make one. */
export function didYouMean(word: string, choices: string[]): string {
  const bare = (text: string): string => text.replace(/^-+/, "");
  const parser = new Command().exitOverride().configureOutput({ writeErr: () => {} });
  for (const choice of choices) parser.command(bare(choice));
  let guesses = choices.filter((choice) => bare(choice) === bare(word).toLowerCase());
  try {
    if (guesses.length === 0) parser.helpCommand(false).parse([bare(word)], { from: "user" });
  } catch (error) {
    const names = /Did you mean (?:one of )?(.*)\?/.exec(messageOf(error))?.[1]?.split(", ");
    guesses = choices.filter((choice) => names?.includes(bare(choice)));
  }
  return guesses.length > 0 ? ` (did you mean ${guesses.join(" or ")}?)` : "";
}
