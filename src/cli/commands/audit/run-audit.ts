import { join } from "node:path";
import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { audit } from "../../../audit/audit.js";
import { checkEvidence } from "../../../audit/replica/evidence.js";
import { decodeTextStream } from "../../../protocol/base/text.js";
import { LogFault } from "../../../protocol/log/fields.js";
import { formatVerifierKey } from "../../../protocol/log/note.js";
import { homeFor } from "../../home/folders.js";
import { EXIT } from "../../io/failure.js";
import { streamInput } from "../../io/input.js";
import { progress, warn } from "../../io/terminal.js";
import { table } from "../common/describe.js";
import type { Session } from "../common/session.js";
import { withFolder } from "./disk-folder.js";

const count = (value: number): string => value.toLocaleString("en");

export async function runAudit(session: Session): Promise<void> {
  const { server } = session;
  const shown = progress("Auditing");
  const report = await withFolder(join(homeFor(server), "audit"), async (folder) =>
    audit({
      ...(await session.client.pinnedLog()),
      server,
      folder,
      onProgress: (entries, total) => shown.update(`${count(entries)} of ${count(total)} entries`),
    }),
  ).finally(shown.done);
  for (const warning of report.warnings) warn(warning);
  session.result(
    report,
    `The log of ${server} ${report.warnings.length > 0 ? "has no new fault, but see the warnings" : "is sound"}.`,
    ...table([
      ["  log", report.log],
      ["  entries", `${count(report.entries)} (${count(report.newEntries)} new)`],
      ["  names", count(report.names)],
      ["  epochs", `${count(report.epochs)}, the latest at ${report.time.toISOString()}`],
      ["  witnesses", report.witnesses.join(", ") || "none"],
    ]),
  );
}

/** A proven fault exits as it did in the audit that found it. */
export async function runEvidenceCheck(session: Session, path: string): Promise<void> {
  const input = Readable.from(decodeTextStream(streamInput(path)));
  const lines = createInterface({ input, crlfDelay: Number.POSITIVE_INFINITY });
  const { log, fault, shows } = await checkEvidence(lines).catch((error) => {
    throw error instanceof LogFault
      ? new Error(`the file proves nothing: ${error.message}`)
      : error;
  });
  if (!fault) {
    throw new Error(
      shows
        ? `the file proves no fault: ${shows}`
        : "the file's checkpoints are signed, but it proves no fault",
    );
  }
  const key = formatVerifierKey(log);
  session.result({ log: key, fault }, `Proved against the log ${key}:`, `  ${fault}`);
  process.exitCode = EXIT.notVerified;
}
