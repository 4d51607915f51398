import { createRequire } from "node:module";
import { Command, Option } from "commander";
import { addAddressCommands } from "./commands/addresses.js";
import { addKeyCommands } from "./commands/keys.js";
import { addLookupCommands } from "./commands/lookups.js";
import { addMessageCommands } from "./commands/messages.js";
import { addOperatorCommands } from "./commands/operator.js";
import { addOwnerCommands } from "./commands/owner.js";
import { EXIT } from "./failure.js";
import { DEFAULT_SERVER } from "./session.js";

const EPILOGUE = `
Examples:
  densys provision alice
  echo hello | densys seal alice > box
  densys open alice < box

Exit codes:
  0 done, ${EXIT.failed} refused or failed, ${EXIT.usage} wrong usage, ${EXIT.notFound} not found, ${EXIT.notVerified} not verified, ${EXIT.unreachable} unreachable

Keys and pins are kept for each server under DENSYS_HOME (default: the user's data folder).`;

export function createProgram(): Command {
  const { version, description } = createRequire(import.meta.url)("densys/package.json");
  const server = new Option("--server <url>", "the server to talk to")
    .env("DENSYS_SERVER")
    .default(DEFAULT_SERVER);
  const program = new Command("densys")
    .description(description)
    .version(version)
    .addOption(server)
    .option("--json", "print results and errors as JSON")
    .configureHelp({ showGlobalOptions: true })
    .addHelpText("after", EPILOGUE)
    .exitOverride();
  addKeyCommands(program.commandsGroup("Keys:"));
  addOwnerCommands(program.commandsGroup("Your names:"));
  addLookupCommands(program.commandsGroup("Other people's names:"));
  addMessageCommands(program.commandsGroup("Messages:"));
  addAddressCommands(program.commandsGroup("Addresses:"));
  addOperatorCommands(program.commandsGroup("Running a server:"));
  return program.helpCommand(false);
}
