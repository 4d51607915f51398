// cli/commands/audit/ runs src/audit/ as `densys audit` and `densys witness`, with their state in a
// folder that one process uses at a time. Their code is loaded on demand, so other commands start
// without it.

import type { Command } from "commander";
import { messageOf } from "../../../protocol/base/errors.js";
import { port } from "../../../service/setting-values.js";
import { UsageError } from "../../io/failure.js";
import { define } from "../common/define.js";
import { withSession } from "../common/session.js";
import type { WitnessFlags } from "./run-witness.js";

export function addAuditCommands(program: Command): void {
  define(program, "audit", "replay the server's whole log, and exit with 4 if it has a fault", [
    "densys audit",
    "densys audit --evidence evidence-fork.txt",
  ])
    .option("--evidence <path>", "check an audit's or a client's evidence instead, with no server")
    .action(
      withSession(async (session, { evidence }: { evidence?: string }) => {
        const { runAudit, runEvidenceCheck } = await import("./run-audit.js");
        await (evidence === undefined ? runAudit(session) : runEvidenceCheck(session, evidence));
      }),
    );

  define(
    program,
    "witness",
    "replay logs and cosign them, so that they cannot show two histories",
    ["densys witness --name witness.example --log https://densys.example"],
  )
    .requiredOption(
      "--log <url[#key]>",
      "a server whose log to follow, and its key if you know it; repeat it for more",
      (log: string, earlier: string[] = []) => [...earlier, log],
    )
    .option("--name <name>", "what the witness is called; needed at its first start")
    .option("--url <url>", "where logs reach the witness, for its policy line")
    .option("--host <address>", 'where to listen; "::" is everywhere', "127.0.0.1")
    .option("--port <port>", "the port to listen on", portOf, 8090)
    .option("--dir <path>", "where to keep the key and the state (default: DENSYS_HOME/witness)")
    .action(async (flags: WitnessFlags) => {
      const { runWitness } = await import("./run-witness.js");
      await runWitness(flags, program.opts().json === true);
    });
}

function portOf(text: string): number {
  try {
    return port(text);
  } catch (error) {
    throw new UsageError(`--port: ${messageOf(error)}`);
  }
}
