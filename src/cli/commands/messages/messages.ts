// cli/commands/messages/ has `sign`, `verify`, `seal` and `open`, on top of client/messages/. A
// file named with -o is written whole or not at all.

import { type Command, Option } from "commander";
import { define } from "../common/define.js";
import { withSession } from "../common/session.js";
import { openMessage, sealMessage } from "./sealing.js";
import { signMessage, verifyMessage } from "./signing.js";

const ARMOR = ["-a, --armor", "write text that can be mailed or pasted"] as const;
const OFFLINE = ["--offline", "use your pin of the name, and ask no server"] as const;

export function addMessageCommands(program: Command): void {
  define(program, "sign <name> [path]", "sign a message as one of your names", [
    "echo hello | densys sign alice --armor",
    "densys sign alice firmware.bin --detached -o firmware.sig",
  ])
    .option("--detached", "write the 64-byte signature without the message")
    .option(...ARMOR)
    .addOption(outputOption())
    .action(withSession(signMessage));

  define(program, "verify <name> [path]", "check that a name signed a message, and print it", [
    "densys verify alice < signed",
    "densys verify alice firmware.bin --signature firmware.sig",
  ])
    .option("--signature <path>", "a detached signature, in any form; nothing is printed")
    .option(...OFFLINE)
    .addOption(
      new Option("--allow-former-key", "accept a key that a signed rotation replaced").conflicts(
        "offline",
      ),
    )
    .addOption(outputOption().conflicts("signature"))
    .action(withSession(verifyMessage));

  define(program, "seal <name> [path]", "encrypt a message to a name", [
    "echo hello | densys seal bob --armor",
    "densys seal bob --age --to carol backup.tar -o backup.tar.age",
  ])
    .option("--age", "write an age file, which can have any size and several recipients")
    .option("--to <name>", "with --age, one more recipient; repeat it for each", another)
    .option(...OFFLINE)
    .option(...ARMOR)
    .addOption(outputOption())
    .action(withSession(sealMessage));

  define(program, "open <name> [path]", "decrypt a message or an age file to one of your names", [
    "densys open bob < box",
    "densys open bob backup.tar.age -o backup.tar",
  ])
    .addOption(outputOption())
    .action(withSession(openMessage));
}

function outputOption(): Option {
  return new Option("-o, --output <path>", "write to this file, whole or not at all");
}

function another(name: string, earlier: string[] = []): string[] {
  return [...earlier, name];
}
