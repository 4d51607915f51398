// An owner's decision on their name's chain, as a pure function. It passes only if
//
// 1. the server's present answer is logged,
// 2. every acknowledged write is in the chain, and
// 3. every record since the last check uses up one write of the journal.
//
// A log that may only be behind gives "not_logged", which is neither a pass nor an accusation.

import { fromHex, toHex } from "../../protocol/base/bytes.js";
import type { PublicKey } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import type { LogRecord } from "../../protocol/log/record.js";
import { encryptionKeyOf } from "../../protocol/records/files.js";
import type { Claim } from "../claims/claim.js";
import { notLogged, TrustError } from "../claims/trust-error.js";
import { type Comparison, FIELD_NAMES } from "../log/compare.js";
import type { VerifiedProof } from "../log/prover.js";
import { markOf, type Pin } from "../state/pin.js";
import { isSame } from "../state/stores.js";
import {
  asSent,
  changedFields,
  type Entry,
  type Fields,
  fieldsOf,
  isWrite,
  UNKNOWN_ID,
} from "./entries.js";
import { explainRecords, type Progress, registrationOf } from "./explain.js";
import type { Journal } from "./journal.js";

/** An `Identity` is one. A check needs no secret. */
export interface OwnKeys {
  publicKey: PublicKey;
  keyFile: Uint8Array;
}

export interface CheckEvidence {
  name: string;
  log: Comparison & { proof: VerifiedProof };
  /** The chain from the journal's last check up to the proof, with null for an erased record. */
  records: (LogRecord | null)[];
  /** The journal's entries and the pin, from before the server was asked. */
  owed: Entry[];
  pin: Pin | undefined;
  keys: OwnKeys[];
}

export interface Verdict {
  /** The journal to store. Its `foreign` lists what breaks rule 3, and dropped writes. */
  journal: Journal;
  /** Why rule 1 or 2 does not hold, if so. */
  error?: DensysError;
}

export function judgeChain(evidence: CheckEvidence, journal: Journal): Verdict {
  const { name, log, records, pin, keys } = evidence;
  const { answer, proof } = log;
  // A deletion since the proof does this too, and the next proof then has the tombstone.
  if (records.lastIndexOf(null) > records.findLastIndex((record) => record && !record.state))
    return { journal, error: notLogged(name, "the server does not show all of its records") };

  const checked = journal.checked?.log === proof.log ? journal.checked : undefined;
  const earlier = checked ? (checked.earlier ?? 0) : earlierHolders(records, journal, pin, proof);
  const start = { version: earlier, state: {}, ...journal, ...checked, earlier };
  const progress = explainRecords(start, checked ? records : records.slice(earlier), {
    present: answer instanceof DensysError ? undefined : toHex(answer.registrationId),
    first: checked
      ? undefined
      : {
          isOwn: (state) => hasOnlyOwnKeys(state, keys, pin, journal.expected),
          previous: journal.checked?.state,
        },
  });
  const { state, expected, version } = progress;
  const vouched = journal.vouched?.log === proof.log ? journal.vouched : undefined;
  const foreign = progress.foreign.filter(
    ({ kind, number }, index) =>
      index < journal.foreign.length ||
      kind === "dropped" ||
      number > (vouched?.version ?? 0) ||
      vouched?.except.includes(number),
  );
  const next: Journal = {
    expected,
    foreign,
    checked: { ...markOf(proof), state, earlier: progress.earlier },
    ...(vouched && vouched.version > version && { vouched }),
  };
  const stored = version === 0 ? journal : next;
  if (log.status !== "logged") return { journal: stored, error: log.error };
  return judgeWrites(evidence, progress, stored);
}

/** Rule 2, for a present answer that is logged. */
function judgeWrites(
  { name, log, owed, pin }: CheckEvidence,
  progress: Progress,
  journal: Journal,
): Verdict {
  const { answer, proof } = log;
  const claim = answer instanceof DensysError ? undefined : answer;
  const { state, expected, version } = progress;
  const missing = expected.filter(
    (entry) => entry.status && owed.some((one) => isSame(one, entry)),
  );
  const fields = [
    ...missing.flatMap(({ sets }) => (sets ? Object.keys(changedFields(state, sets)) : "deletion")),
    ...(pin ? pinnedButNotLogged(pin, proof, progress) : []),
  ];
  if (missing.length === 0 && fields.length === 0) return { journal };
  // A write that the server's own answer is from before is not late, and so is listed.
  const dropped = missing.filter((entry) => claim && isBefore(claim, entry));
  const isProven = dropped.length > 0 || (!!claim && !!pin && isBefore(claim, entryOfPin(pin)));
  const error = lacking(name, fields, isProven);
  if (dropped.length === 0) return { journal, error };
  const rest = expected.flatMap((entry) =>
    dropped.includes(entry) ? (isWrite(entry) ? asSent(entry) : []) : entry,
  );
  const listed = dropped.map(({ sets }) => ({
    number: version,
    kind: "dropped" as const,
    changed: sets ?? {},
  }));
  return {
    journal: { ...journal, expected: rest, foreign: [...journal.foreign, ...listed] },
    error,
  };
}

/**
 * At a first check: how many records come before the present registration, if the owner has had no
 * other. A server could end the owner's registration and begin it again, to pass a false key off as
 * an earlier holder's. So none count if the pin or a record shows this registration among them.
 */
function earlierHolders(
  records: (LogRecord | null)[],
  { expected }: Journal,
  pin: Pin | undefined,
  { log }: VerifiedProof,
): number {
  const id = registrationOf(records.at(-1));
  if (!id || expected.some(({ registrationId }) => ![id, UNKNOWN_ID].includes(registrationId)))
    return 0;
  const count = records.findLastIndex((record) => record && !record.state) + 1;
  const first = records.findIndex((record) => registrationOf(record) === id);
  const wasSeen = pin?.registrationId === id && pin.log?.log === log && pin.log.version <= count;
  return wasSeen || first < count ? 0 : count;
}

/** Without `keys`, the pin says which keys are the owner's. */
function hasOnlyOwnKeys(
  { owner, encryptionKey, recoveryKey }: Fields,
  keys: OwnKeys[],
  pin: Pin | undefined,
  entries: Entry[],
): boolean {
  const own = keys.map(({ publicKey, keyFile }) =>
    fieldsOf({ owner: publicKey, encryptionKey: encryptionKeyOf(keyFile) }),
  );
  if (pin && keys.length === 0) own.push(fieldsOfPin(pin));
  const isOwnRecovery =
    (recoveryKey === pin?.recovery?.key && !pin?.recovery?.firstLook) ||
    entries.some(({ sets }) => sets?.recoveryKey === recoveryKey);
  return (
    own.some((fields) => fields.owner === owner) &&
    (!encryptionKey || own.some((fields) => fields.encryptionKey === encryptionKey)) &&
    (!recoveryKey || isOwnRecovery)
  );
}

/**
 * The fields in which the pin has seen something later than the log's record. That covers changes
 * that were shown here but never acknowledged here: another device's, or one whose reply was lost.
 */
function pinnedButNotLogged(
  pin: Pin,
  proof: VerifiedProof,
  { state, expected }: Progress,
): string[] {
  const record = proof.latest?.record;
  if (!record?.state || state.registrationId !== pin.registrationId) return [];
  const pinned = fieldsOfPin(pin);
  const isPinnedRecord = pin.log?.log === proof.log && pin.log.version >= proof.chain.version;
  const seenAt = {
    owner: isPinnedRecord ? Number.POSITIVE_INFINITY : pin.revision,
    encryptionKey: pin.files.key?.seenAt ?? 0,
    pkiDigest: pin.files.pki?.seenAt ?? 0,
  };
  const fields = (Object.keys(seenAt) as (keyof typeof seenAt)[]).filter((field) => {
    // A record's revision can be false, so one that the owner signed counts too.
    const sent = expected.find(
      ({ registrationId, sets }) =>
        registrationId === pin.registrationId && sets?.[field] === pinned[field],
    );
    const revision = record.kind === "provisioned" ? 1 : record.revision;
    const since = Math.min(revision, sent?.revision ?? revision);
    return pinned[field] !== state[field] && seenAt[field] >= Math.max(since, 1);
  });
  const isRecoveryAhead = (pin.recovery?.counter ?? 0) > record.state.recoveryCounter;
  return isRecoveryAhead ? [...fields, "recoveryKey"] : fields;
}

function fieldsOfPin({ scheme, key, files }: Pin): Fields {
  return {
    ...fieldsOf({ owner: { scheme, key: fromHex(key) } }),
    encryptionKey: files.key?.encryptionKey ?? "",
    pkiDigest: files.pki?.digest ?? "",
  };
}

function isBefore(claim: Claim, { registrationId, revision = 0, sets }: Entry): boolean {
  if (registrationId !== toHex(claim.registrationId)) return false;
  return (
    !sets || claim.revision < revision || claim.recovery.counter < Number(sets.recoveryCounter ?? 0)
  );
}

function entryOfPin({ registrationId, revision, recovery }: Pin): Entry {
  return { registrationId, revision, sets: fieldsOf({ recoveryCounter: recovery?.counter }) };
}

function lacking(name: string, missing: string[], isProven: boolean): TrustError {
  const fields = missing.includes("deletion") ? ["deletion"] : missing;
  const labels = Object.entries({ ...FIELD_NAMES, deletion: "deletion" }).flatMap(
    ([field, label]) => (fields.includes(field) && field !== "recoveryCounter" ? [label] : []),
  );
  const fault = `the server and its log lack the latest ${labels.join(" and ") || "change"} of ${quote(name)}, so others are shown what came before`;
  const remedy =
    "warn those who write to you, ask the operator whether a backup was restored, and make the change again after densys trust has taken the name as it is";
  return isProven
    ? new TrustError(name, "rollback", `${fault}; ${remedy}`)
    : new TrustError(
        name,
        "not_logged",
        `${fault}; it is not logged yet, so try again later; if this lasts, ${remedy}`,
      );
}
