// Checks a server's transparency log from outside, using only its public files. replica/ keeps a
// verified copy of a log. This file audits one once, and witness/ follows logs and cosigns them.
// Neither accepts a checkpoint before replaying all its entries, and both save evidence of a fault.

import { type Checkpoint, openCheckpoint } from "../protocol/log/checkpoint.js";
import { isFarAhead, MAX_EPOCH_AGE_MS } from "../protocol/log/entry.js";
import { LogFault } from "../protocol/log/fields.js";
import { formatVerifierKey, sameVerifierKey, type VerifierKey } from "../protocol/log/note.js";
import {
  cosignersOf,
  hasQuorum,
  type Policy,
  parsePolicy,
  preparePolicy,
} from "../protocol/log/policy.js";
import { RecordedFault, saveEvidence } from "./replica/evidence.js";
import type { Folder } from "./replica/folder.js";
import { LogFiles } from "./replica/log-files.js";
import { describeMisdated, findMisdated, type Misdated } from "./replica/misdated.js";
import { type OnProgress, Replica } from "./replica/replica.js";

const POLICY = "policy";
const REPORTED = "misdated";
const MAX_LISTED = 5;

interface AuditOptions {
  server: string;
  folder: Folder;
  /** The policy to hold the log to. The default is the one of the last audit, or the server's. */
  policy?: string | undefined;
  /** A checkpoint that a client has seen, whose log is audited and must include it. */
  checkpoint?: string | undefined;
  onProgress?: OnProgress;
}

interface AuditReport {
  log: string;
  entries: number;
  /** The entries that no earlier audit had checked. */
  newEntries: number;
  epochs: number;
  names: number;
  time: Date;
  witnesses: string[];
  /** What does not fail this audit, and yet keeps the log from being called sound. */
  warnings: string[];
}

/** It needs no evidence file, since it stays in the log for every audit to find. */
class MisdatedFault extends LogFault {}

/** Replays a server's log from its public files. Throws a LogFault if it has a fault. */
export async function audit(options: AuditOptions): Promise<AuditReport> {
  const files = new LogFiles(options.server);
  const { log, policy, warnings } = await logOf(files, options);
  const folder = options.folder.within(formatVerifierKey(log));
  const replica = await Replica.open(log, files, folder);
  const { replay } = replica;
  const resumedAt = replay.size;
  const checkpoints = replica.seen ? [replica.seen] : [];
  if (options.checkpoint) checkpoints.push(openCheckpoint(options.checkpoint, [log]));

  try {
    const askedAt = Date.now();
    const signed = await files.checkpoint(log);
    if (signed === undefined) throw new LogFault("the log has vanished: it has no checkpoint");
    const current = openCheckpoint(signed, [log]);
    checkpoints.push(current);
    await replica.advance(checkpoints, options.onProgress).catch((error) => {
      const isUnsigned = error instanceof LogFault && !(error instanceof RecordedFault);
      throw (isUnsigned && shrinkage(current, checkpoints)) || error;
    });
    warnings.push(...(await checkDates(findMisdated(replay.dates), folder, askedAt)));
    const time = checkCurrent(replay.latest?.time, askedAt);
    await preparePolicy(policy);
    const cosigners = cosignersOf(policy, current.note);
    if (!hasQuorum(policy, cosigners))
      throw new LogFault("the checkpoint lacks the witnesses that the policy asks for");
    const { size: entries, epochs, names } = replay;
    const [newEntries, witnesses] = [entries - resumedAt, cosigners.map(({ name }) => name)];
    return {
      log: formatVerifierKey(log),
      entries,
      newEntries,
      epochs,
      names,
      time,
      witnesses,
      warnings,
    };
  } catch (error) {
    if (!(error instanceof LogFault) || error instanceof RecordedFault) throw error;
    if (checkpoints.length === 0 || error instanceof MisdatedFault) throw error;
    throw await saveEvidence(folder, { kind: "unsigned", log, fault: error.message, checkpoints });
  }
}

async function logOf(
  files: LogFiles,
  { folder, policy: given, checkpoint }: AuditOptions,
): Promise<{ log: VerifierKey; policy: Policy; warnings: string[] }> {
  const [saved, served] = [await folder.text(POLICY), await files.policy()];
  const expected = given ?? saved ?? served;
  if (expected === undefined)
    throw new LogFault(`${files.server} has no log to audit; check the URL, or upgrade the server`);
  if (served === undefined) throw new LogFault("the log has vanished: the server has no policy");
  const [policy, offered] = [parsePolicy(expected), parsePolicy(served).logs];
  const keys = policy.logs.map(({ key }) => key);
  const believed = checkpoint ? [openCheckpoint(checkpoint, keys).log] : keys;
  const [log, second] = believed.filter((key) =>
    offered.some((one) => sameVerifierKey(one.key, key)),
  );
  if (!log) {
    throw new LogFault(
      "the server has another log than the one expected here; if its operator confirms a new log, accept it with densys trust-log",
    );
  }
  const several = `the server's policy names ${offered.length} logs, so it can show each client another`;
  if (second)
    throw new LogFault(`${several}; to audit one, give a --log-policy that names only that`);
  if (expected !== saved) await folder.replace(POLICY, expected);
  return { log, policy, warnings: offered.length > 1 ? [`${several}; only one was audited`] : [] };
}

/**
 * Misdated epochs fail an audit while they can deceive, and otherwise once before that time and
 * once after it has begun. Then they are warnings, so that a log outlives a wrong clock.
 */
async function checkDates(found: Misdated[], folder: Folder, now: number): Promise<string[]> {
  const idOf = ({ first, last, from }: Misdated): string =>
    `${first}-${last} ${now > from ? "begun" : "to come"}`;
  const reported = new Set((await folder.text(REPORTED))?.split(/\r?\n/));
  const failing = found.filter(
    (one) => !reported.has(idOf(one)) || (one.from < now && now < one.until),
  );
  if (failing.length === 0) return found.map((one) => describeMisdated(one, now));
  await folder.replace(REPORTED, found.map((one) => `${idOf(one)}\n`).join(""));
  const listed = failing.slice(0, MAX_LISTED).map((one) => describeMisdated(one, now));
  if (failing.length > MAX_LISTED)
    listed.push(`and ${failing.length - MAX_LISTED} more like these`);
  throw new MisdatedFault(
    `${listed.join("; ")}; ask the operator whether the server's clock was wrong. Outside such times, later audits only warn of this`,
  );
}

/** Why the files of a checkpoint that was seen before are missing or different, if this is why. */
function shrinkage(current: Checkpoint, all: Checkpoint[]): LogFault | undefined {
  const longest = Math.max(...all.map(({ size }) => size));
  if (longest === current.size) return undefined;
  return new LogFault(`the log has shrunk from ${longest} entries to ${current.size}`);
}

function checkCurrent(time: Date | undefined, now: number): Date {
  if (!time) throw new LogFault("the log has no epoch");
  if (isFarAhead(time, now)) {
    throw new LogFault(
      `the log's latest epoch is dated ${time.toISOString()}: the server's clock is ahead, or this one is behind`,
    );
  }
  if (now - time.getTime() < MAX_EPOCH_AGE_MS) return time;
  throw new LogFault(
    `the log's latest epoch is from ${time.toISOString()}: the log has stopped, or newer changes are withheld`,
  );
}
