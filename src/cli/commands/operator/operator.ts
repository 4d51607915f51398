// cli/commands/operator/ has `serve` and `admin`, which work on a database and not through a
// server. They import their code when they run, so that other commands start without the server's.

import { Argument, type Command, type Option } from "commander";
import type { Settings } from "../../../service/settings.js";
import { UsageError } from "../../io/failure.js";
import { define } from "../common/define.js";
import type * as Admin from "./admin.js";
import {
  countOption,
  databaseOptions,
  serverOptions,
  signedZoneOption,
  withDataDir,
} from "./options.js";

export function addOperatorCommands(program: Command): void {
  const serve = define(program, "serve", "run the server", [
    "densys serve",
    "densys serve --host :: --port 443 --tls-cert fullchain.pem --tls-key privkey.pem",
  ]).action(async (settings: Settings) => {
    const { serve: run } = await import("./serve.js");
    await run(withDataDir(settings), program.opts().json === true);
  });
  for (const option of serverOptions()) serve.addOption(option);

  const admin = define(program, "admin", "look after the database, while it serves or not", [
    "densys admin show alice",
    "densys admin export backup.jsonl",
  ]);
  for (const command of [serve, admin]) {
    command
      .configureHelp({ ...command.configureHelp(), showGlobalOptions: false })
      .hook("preAction", () => {
        if (program.getOptionValueSource("server") !== "cli") return;
        throw new UsageError(
          `${command.name()} works on a database and takes no --server; use --database-url or --data-dir`,
        );
      });
  }
  const task = (
    usage: string,
    summary: string,
    example: string,
    run: keyof typeof Admin,
  ): Command => {
    const command = define(admin, usage, summary, [example]).action(async (argument: string) => {
      const tasks = await import("./admin.js");
      await tasks[run](argument, withDataDir(command.optsWithGlobals<Admin.AdminOptions>()));
    });
    for (const option of databaseOptions()) command.addOption(option);
    return command;
  };
  const yes = ["-y, --yes", "do not ask"] as const;
  task("show <name>", "show what is stored for a name", "densys admin show alice", "show");
  task("remove <name>", "delete a name", "densys admin remove spam --yes", "remove").option(...yes);
  task(
    "block <name>",
    "delete a name, take down its OpenPGP keys, and keep them from coming back",
    "densys admin block spam",
    "block",
  ).option(...yes);
  task("unblock <name>", "let a name be provisioned again", "densys admin unblock spam", "unblock");
  task(
    "block-key <fingerprint>",
    "take down an OpenPGP key under every name",
    "densys admin block-key FINGERPRINT",
    "blockKey",
  ).option(...yes);
  task(
    "unblock-key <fingerprint>",
    "let an OpenPGP key be published again",
    "densys admin unblock-key FINGERPRINT",
    "unblockKey",
  );
  const limit = (): Option => countOption("--limit <count>", "how many to list", 20, 100_000);
  task("newest", "list the latest names", "densys admin newest", "newest").addOption(limit());
  task(
    "busiest",
    "list the names that changed most in the last days",
    "densys admin busiest --ranges",
    "busiest",
  )
    .addOption(limit())
    .option("--ranges", "list address ranges instead");
  task(
    "refuse <range>",
    "allow only lookups from an address range",
    "densys admin refuse 2001:db8::/48",
    "refuse",
  );
  task(
    "unrefuse <range>",
    "let a range write again",
    "densys admin unrefuse 2001:db8::/48",
    "unrefuse",
  );
  task("refused", "list the refused ranges", "densys admin refused", "refused");
  task(
    "invite <label>",
    "make a token that provisions names",
    "densys admin invite sales --uses 20 --days 7",
    "invite",
  )
    .addOption(countOption("--uses <count>", "how many names it provisions", 1, 1_000_000_000))
    .addOption(countOption("--days <count>", "how long it lasts", 30, 36_500));
  task("invites", "list the invites", "densys admin invites", "invites");
  task("uninvite <label>", "withdraw an invite", "densys admin uninvite sales", "uninvite");
  task(
    "export [path]",
    "write a consistent backup",
    "densys admin export | gzip > backup.jsonl.gz",
    "exportTo",
  ).option(
    "--postgres-bin <folder>",
    "open a data folder of another Postgres version with these programs",
  );
  task(
    "import [path]",
    "fill an empty database from a backup",
    "zcat backup.jsonl.gz | densys admin import",
    "importFrom",
  );
  task(
    "new-log",
    "discard the transparency log and begin another, as after restoring an old backup",
    "densys admin new-log",
    "newLog",
  ).option(...yes);
  task(
    "ds",
    "print the DS record for the parent of a signed zone",
    "densys admin ds",
    "ds",
  ).addOption(signedZoneOption());
  task(
    "rollover",
    "replace the DNSSEC key, in three steps",
    "densys admin rollover publish",
    "rollover",
  )
    .addArgument(new Argument("<step>", "in this order").choices(["publish", "switch", "finish"]))
    .addOption(signedZoneOption())
    .option("--force", "do not wait for resolvers' caches")
    .option(...yes);
}
