import { type Command, InvalidArgumentError } from "commander";
import type { CheckResult, ForeignChange } from "../../../client/index.js";
import { FIELD_NAMES } from "../../../client/log/compare.js";
import { hasReason } from "../../../protocol/base/errors.js";
import { nameArgument, quote } from "../../../protocol/base/text.js";
import { readPolicyFile } from "../../home/log-files.js";
import { EXIT, exitCodeFor, explain, failureAsJson, UsageError } from "../../io/failure.js";
import { tell } from "../../io/terminal.js";
import { define } from "../common/define.js";
import { describeWitnesses } from "../common/describe.js";
import { type Session, withSession } from "../common/session.js";

const KINDS: Record<ForeignChange["kind"], string> = {
  imported: "was there when the log began",
  provisioned: "provisioned",
  changed: "changed",
  rotated: "handed to another key",
  recovered: "recovered with the phrase",
  deleted: "deleted",
  expired: "expired",
  removed: "removed by the operator",
  dropped: "made from here and acknowledged, but left out of the log",
  erased: "a change whose details went when the name did",
};

export function addLogCommands(program: Command): void {
  define(program, "check <names...>", "list changes to your names that were not made from here", [
    "densys check alice laptop",
    "densys check alice --accept 7    # those up to number 7 were yours",
  ])
    .option("--accept <number>", "acknowledge the listed changes up to this one", parseNumber)
    .action(withSession(check));

  define(program, "trust-log [policy-file]", "accept the server's new log or new witnesses", [
    "densys trust-log policy.txt    # the policy that the operator gave you",
    "densys trust-log               # the one that the server shows",
  ])
    .option("--none", "accept that the server keeps no log")
    .action(withSession(trustLog));
}

export async function checkOwnName(
  session: Session,
  name: string,
  client = session.client,
): Promise<CheckResult> {
  return client.check(name, await session.keyring(name).saved());
}

async function check(
  session: Session,
  names: string[],
  { accept }: { accept?: number },
): Promise<void> {
  if (accept && names.length > 1) throw new UsageError("--accept takes one name at a time");
  const codes: number[] = [];
  for (const name of names) {
    try {
      if (accept) await session.client.acknowledge(name, accept);
      const result = await checkOwnName(session, name);
      session.result(result, describeCheck(result), describeEarlier(result));
      if (result.changes.length > 0) codes.push(EXIT.notVerified);
    } catch (error) {
      if (names.length === 1 || hasReason(error, "unreachable")) throw error;
      // One name's failure must not hide another's changes.
      if (session.json) session.result({ name, error: failureAsJson(error) });
      else tell(`densys: ${quote(name)}: ${explain(error)}`);
      codes.push(exitCodeFor(error));
    } finally {
      process.exitCode = codes.includes(EXIT.notVerified) ? EXIT.notVerified : codes[0];
    }
  }
}

function describeEarlier({ earlierRecords }: CheckResult): string[] {
  if (earlierRecords === 0) return [];
  return [
    `The log says that the name was held before you, and its first ${earlierRecords} records cannot be checked.`,
    "If it was not, the server may have shown a false key in your name.",
  ];
}

function describeCheck({ name, changes, witnesses }: CheckResult): string[] {
  const last = changes.at(-1);
  if (!last) {
    return [
      `${quote(name)} has no change that was not made from here (${describeWitnesses(witnesses)}).`,
    ];
  }
  const word = nameArgument(name);
  const accept = `run: densys check --accept ${last.number} ${word}`;
  const isAllDropped = changes.every(({ kind }) => kind === "dropped");
  return [
    isAllDropped
      ? `The server has left changes of ${quote(name)} out of its log:`
      : `${quote(name)} has changes that were not made from here:`,
    ...changes.flatMap(({ number, time, kind, changed }) => [
      `  ${number}. ${time ? `${time}: ` : ""}${KINDS[kind]}`,
      ...Object.entries(FIELD_NAMES).flatMap(([field, label]) => {
        const value = changed[field as keyof typeof changed];
        return value === undefined ? [] : [`       ${label}: ${value || "none"}`];
      }),
    ]),
    ...adviceOn(changes, word, accept),
  ];
}

function adviceOn(changes: ForeignChange[], word: string, accept: string): string[] {
  const kinds = changes.map(({ kind }) => kind).filter((kind) => kind !== "erased");
  const isOnly = (...some: ForeignChange["kind"][]): boolean =>
    kinds.length > 0 && kinds.every((kind) => some.includes(kind));
  if (isOnly("dropped")) {
    return [
      "Others were shown what came before. Warn those who write to you, and ask the operator why.",
      `If the name still lacks the change, run densys trust ${word}, and make it again.`,
      `To stop listing them, ${accept}`,
    ];
  }
  if (isOnly("expired", "removed")) {
    return [
      `The server ended the name. If it is free, you can claim it again: densys provision ${word}`,
      `To stop listing this, ${accept}`,
    ];
  }
  return [
    `If you made them all, on another device for example, ${accept}`,
    "If not, your key is stolen or the server is lying. Warn those who write to you, and then:",
    `  with a recovery phrase:         densys recover ${word}`,
    `  if your key still has the name: densys rotate ${word}`,
    ...(kinds.includes("rotated")
      ? [`  after a bare rotation:          densys rotate --undo ${word}`]
      : []),
  ];
}

async function trustLog(
  session: Session,
  path: string | undefined,
  { none }: { none?: boolean },
): Promise<void> {
  if (none && path) throw new UsageError("give a policy file or --none, not both");
  const policy = await session.client.trustLog(none ? null : path && readPolicyFile(path));
  const lines = policy ? ["Pinned:", ...policy.trimEnd().split("\n")] : ["No log is pinned."];
  session.result({ policy }, lines);
}

function parseNumber(text: string): number {
  if (/^[1-9]\d{0,14}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give the number of the last change that densys check listed.");
}
