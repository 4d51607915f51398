import type { Command } from "commander";
import { EXIT, explain } from "../../io/failure.js";
import { ownNames } from "../../keys/inventory.js";
import { define } from "../common/define.js";
import { type Session, withSession } from "../common/session.js";
import { asOption, callerName, keysOnDisk, parseLabel } from "./options.js";

export function addDoctorCommand(program: Command): void {
  define(program, "doctor [peer]", "check the network, the server and the way to a peer", [
    "densys doctor",
    "densys doctor desk --service web",
  ])
    .addOption(asOption())
    .option("--service <label>", "ask for this service of the peer", parseLabel)
    .action(withSession(run));
}

async function run(
  session: Session,
  peer: string | undefined,
  options: { as?: string; service?: string },
): Promise<void> {
  const { length } = await ownNames(session.server);
  const needsName = options.as !== undefined || length === 1 || (length > 1 && peer !== undefined);
  const as = needsName ? await callerName(session, options.as) : undefined;
  const owner = as === undefined ? undefined : await keysOnDisk(session, as);
  const { doctor } = await import("../../../peer/doctor.js");
  const { service } = options;
  const report = await doctor({ ...session.options, as, owner, peer, service, describe: explain });
  session.result(
    report,
    report.findings.flatMap(({ check, status, message, advice }) => [
      `${status.padEnd(7)} ${check}: ${message}`,
      ...(advice ? [`        ${advice}`] : []),
    ]),
  );
  if (!report.ok) process.exitCode = EXIT.failed;
}
