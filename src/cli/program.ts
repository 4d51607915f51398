// cli/ is the `densys` command, and this file assembles it from commands/. Results go to stdout and
// all else to stderr, and exit code 0 means that the whole job was done. The rules of the protocol
// are in client/ and peer/: this folder adds arguments, files and wording.

import { createRequire } from "node:module";
import { Command, Option } from "commander";
import { messageOf } from "../protocol/base/errors.js";
import { quote } from "../protocol/base/text.js";
import { addAuditCommands } from "./commands/audit/audit.js";
import { DEFAULT_SERVER } from "./commands/common/session.js";
import { addCompletionCommand } from "./commands/completion/completion.js";
import { addAddressCommands } from "./commands/devices/addresses.js";
import { addChannelCommands } from "./commands/devices/channel.js";
import { addKeyCommands } from "./commands/keys/keys.js";
import { addLookupCommands } from "./commands/lookups.js";
import { addMessageCommands } from "./commands/messages/messages.js";
import { addOperatorCommands } from "./commands/operator/operator.js";
import { addLogCommands } from "./commands/owner/log.js";
import { addOwnerCommands } from "./commands/owner/owner.js";
import { addRecoveryCommands } from "./commands/owner/recovery.js";
import { EXIT, UsageError, withoutSecrets } from "./io/failure.js";
import { print } from "./io/terminal.js";

const DASH_ADVICE = 'a name that starts with "-" goes after "--"';

const EPILOGUE = `
Examples:
  densys provision alice
  echo hello | densys seal alice > box
  densys open alice < box

Exit codes:
  0 done, ${EXIT.failed} refused or failed, ${EXIT.usage} wrong usage, ${EXIT.notFound} not found, ${EXIT.notVerified} not verified,
  ${EXIT.unreachable} unreachable

A name that starts with "-" goes after "--". Scripts should always write it so.
Keys and pins are kept for each server under DENSYS_HOME (default: the user's
data folder).`;

export function createProgram(): Command {
  const { version, description } = createRequire(import.meta.url)("densys/package.json");
  const server = new Option("--server <url>", "the server to talk to; see also default-server")
    .env("DENSYS_SERVER")
    .default(DEFAULT_SERVER);
  const logPolicy = new Option("--log-policy <path>", "expect this log and these witnesses").env(
    "DENSYS_LOG_POLICY",
  );
  const requireLog = new Option("--require-log", "refuse any answer that is not logged").conflicts(
    "allowUnlogged",
  );
  const program: Command = new Command("densys")
    .description(description)
    .option("-V, --version", "print the version")
    .addOption(server)
    .option(
      "--passphrase-file <path>",
      "its first line is the passphrase (or set DENSYS_PASSPHRASE)",
    )
    .addOption(logPolicy)
    .option("--allow-unlogged", "accept a first look that the server's log does not have yet")
    .addOption(requireLog)
    .option("--json", "print results and errors as JSON")
    .configureHelp({ showGlobalOptions: true, minWidthToWrap: 20 })
    .addHelpText("after", EPILOGUE)
    // Failures are reported in one place, which knows about --json.
    .configureOutput({ outputError: () => {} })
    .exitOverride()
    // Commander's own version option works anywhere, so `verify -Vera` would exit with 0.
    .hook("preSubcommand", () => {
      if (program.opts().version) throw new UsageError(`--version goes alone; ${DASH_ADVICE}`);
    })
    // So that a mistyped command is reported before the flags that go with it.
    .allowUnknownOption()
    .argument("[command...]")
    .usage("[options] <command>")
    .action(([command]: string[], options: { version?: boolean }) => {
      if (command) throw unknownWord(program, command);
      if (options.version) print(version);
      else program.help({ error: true });
    })
    .helpCommand(true);
  addKeyCommands(program.commandsGroup("Keys:"));
  addOwnerCommands(program.commandsGroup("Your names:"));
  addRecoveryCommands(program.commandsGroup("Never losing a name:"));
  addLookupCommands(program.commandsGroup("Other people's names:"));
  addLogCommands(program.commandsGroup("Catching a lying server:"));
  addAuditCommands(program);
  addMessageCommands(program.commandsGroup("Messages:"));
  addAddressCommands(program.commandsGroup("Addresses:"));
  addChannelCommands(program.commandsGroup("Talking to a device:"));
  addOperatorCommands(program.commandsGroup("Running a server:"));
  addCompletionCommand(program.commandsGroup("Your shell:"));
  return program;
}

function unknownWord(program: Command, word: string): UsageError {
  if (word.startsWith("-")) {
    const flag = withoutSecrets(word.replace(/=.*/s, ""));
    const flags = program.options.flatMap(({ long }) => long ?? []);
    return new UsageError(`unknown option '${flag}'${didYouMean(flag, [...flags, "--help"])}`);
  }
  const names = program.commands.map((command) => command.name());
  const guess = didYouMean(word, [...names, "help"]);
  return new UsageError(
    `there is no command ${quote(withoutSecrets(word))}${guess}; see densys --help`,
  );
}

/** " (did you mean …?)" or nothing. Commander offers its guess only in an error, so make one. */
function didYouMean(word: string, choices: string[]): string {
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
