import { type Command, Option } from "commander";
import { protectOption } from "../keys/passphrases.js";
import { create, recover, remove, replace } from "../recovery/actions.js";
import { withSession } from "../session.js";
import { define, schemeOption } from "./define.js";

export function addRecoveryCommands(program: Command): void {
  const recovery = define(program, "recovery", "manage the phrase that can take a name back", [
    "densys recovery create alice",
  ]);

  define(recovery, "create <name>", "give a name a recovery phrase, and print it", [
    "densys recovery create alice",
    "densys recovery create sensor-7 --existing",
  ])
    .option("--existing", "use a phrase that you have, from a prompt or stdin")
    .addOption(phraseFileOption("a phrase that you have"))
    .addOption(yesOption())
    .action(withSession(create));

  define(recovery, "replace <name>", "exchange the phrase for a new one; needs the old one", [
    "densys recovery replace alice",
  ])
    .addOption(phraseFileOption("the old phrase"))
    .option("--new-phrase-file <path>", "use the phrase in this file, and make none")
    .addOption(yesOption())
    .action(withSession(replace));

  define(recovery, "remove <name>", "leave a name without a phrase; needs the phrase", [
    "densys recovery remove alice",
  ])
    .addOption(phraseFileOption("the phrase"))
    .action(withSession(remove));

  define(program, "recover <name>", "take a name back with its phrase, under new keys", [
    "densys recover alice",
    "densys recover alice < phrase.txt",
  ])
    .addOption(phraseFileOption("the phrase"))
    .addOption(schemeOption("how the new key signs"))
    .addOption(protectOption())
    .action(withSession(recover));
}

function phraseFileOption(what: string): Option {
  return new Option("--phrase-file <path>", `read ${what} from a file, not a prompt or stdin`);
}

function yesOption(): Option {
  return new Option("-y, --yes", "do not ask whether the phrase is written down");
}
