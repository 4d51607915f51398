import type { Command } from "commander";
import { savedServer, saveServer } from "../../home/default-server.js";
import { UsageError } from "../../io/failure.js";
import { print, warn } from "../../io/terminal.js";
import { define } from "../common/define.js";
import { DEFAULT_SERVER, serverUrl } from "../common/session.js";

export function addDefaultServerCommand(program: Command): void {
  define(program, "default-server [url]", "show or save the server to use without --server", [
    "densys default-server https://densys.example",
    "densys default-server --reset",
  ])
    .option("--reset", `go back to ${DEFAULT_SERVER}`)
    .action(async (url: string | undefined, { reset }: { reset?: boolean }) => {
      if (url !== undefined && reset) throw new UsageError("give a URL or --reset, not both");
      if (url !== undefined || reset) await saveServer(reset ? undefined : serverUrl(url ?? ""));
      const server = savedServer() ?? DEFAULT_SERVER;
      print(program.opts().json ? JSON.stringify({ server }) : server);
      if (process.env.DENSYS_SERVER) warn("DENSYS_SERVER is set, and goes before the default");
    });
}
