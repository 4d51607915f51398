// A reader's decision on one answer, as a pure function. `trust.ts` gathers the evidence and stores
// the pin. Three principles settle the cases:
//
// - Withholding never pays: an answer that is not logged is an error or comes with a warning.
// - An answer that differs from the log's record needs an owner's signature that is newer than the
//   record. Its revision proves nothing, since no signature covers that.
// - What a client has learnt stays learnt: once the log has shown that the pinned keys are out of
//   date, the pin no longer stands in for the log.

import { toHex } from "../../protocol/base/bytes.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { differences, type LogRecord, type StateRecord } from "../../protocol/log/record.js";
import type { Claim } from "../claims/claim.js";
import { noLog, notLogged, TrustError } from "../claims/trust-error.js";
import {
  agrees,
  type ClaimOrAbsence,
  type Comparison,
  hasPassed,
  isOfRegistration,
  stateOf,
} from "../log/compare.js";
import type { LogOptions } from "../log/log.js";
import type { Confirmed } from "../pins/choice.js";
import { isOvertaken } from "../pins/follow.js";
import { remembering, withRemembered } from "../pins/remember.js";
import { advancePin, hasOwnerKey, isSameRegistration, markOf, type Pin } from "../state/pin.js";

export interface Evidence {
  name: string;
  /** If it is a claim, its files' proofs are by the owner key that it claims. */
  answer: ClaimOrAbsence;
  /** Absent for a read that does not ask the log. */
  log: Comparison | undefined;
  /** The pin as it was when the answer was asked for. */
  askedWith: Pin | undefined;
  /** Present if the user has chosen to accept the answer, with what its owner confirmed. */
  confirmed?: Confirmed;
  /** Where signed rotations and recoveries lead, or why they do not lead to the claim. */
  history: Partial<Record<HistoryRequest["from"], Pin | DensysError>>;
}

export interface HistoryRequest {
  from: "pin" | "log";
  start: Pin | undefined;
}

/** `pin` is the one to store, also with an error. */
export interface Decision {
  result: Claim | DensysError;
  pin: Pin | undefined;
  warning?: string;
}

type Unlogged = Extract<Comparison, { status: "unlogged" }>;

export function judge(
  evidence: Evidence,
  pin: Pin | undefined,
  options: LogOptions,
): Decision | HistoryRequest {
  const { name, answer, log, askedWith, confirmed, history } = evidence;
  const refuse = (result: DensysError, warning?: string): Decision => ({
    result,
    pin: pin && isOutdated(pin, evidence) ? { ...pin, outdated: true } : pin,
    warning,
  });
  if (log?.status === "refuted") return refuse(log.error);
  const unlogged = log?.status === "unlogged" ? log : undefined;
  const isRequired = options.requireLog && log && log.status !== "logged";

  if (answer instanceof DensysError) {
    if (!unlogged) return refuse(isRequired ? noLog(name) : answer);
    // A pin vouches only for the absence of a file that it does not have.
    const isAsPinned =
      hasReason(answer, "file_not_found") && pin && !pin.outdated && !pin.files.pki?.digest;
    const isDenied = unlogged.proof && !agrees(answer, unlogged.proof.latest?.record);
    const passes = !isRequired && (options.allowUnlogged || (isAsPinned && !isDenied));
    return passes ? refuse(answer, unlogged.error.message) : refuse(unlogged.error);
  }

  // An honest answer can be overtaken by a newer one, and then answers to the pin of its time.
  const earlier = askedWith && isSameRegistration(answer, askedWith) ? askedWith : undefined;
  const isLate = pin && !confirmed && isOvertaken(answer, pin, earlier);
  if (!history.pin) return { from: "pin", start: isLate ? earlier : pin };
  if (history.pin instanceof DensysError) return refuse(history.pin);
  if (isRequired) return refuse(unlogged?.error ?? noLog(name));

  if (unlogged && !confirmed?.fingerprint) {
    const objection = objectionTo(answer, unlogged, history.log, confirmed ? undefined : pin);
    if (objection) return objection instanceof DensysError ? refuse(objection) : objection;
    if ((!pin || confirmed) && !options.allowUnlogged) return refuse(unlogged.error);
  }

  const claim = withRemembered(answer, history.pin, pin);
  let next = remembering(isLate ? pin : history.pin, claim);
  // An answer without the `key` file can come with a record that has another encryption key.
  const outdated = (!confirmed && isBehindRecord(next, log?.proof?.latest?.record)) || undefined;
  if (outdated !== next.outdated && (outdated || ((log || confirmed) && !isLate)))
    next = { ...next, outdated };
  if (log?.status !== "logged")
    return { result: claim, pin: next, warning: unlogged?.error.message };
  const mark = markOf(log.proof);
  const isNewer = confirmed || mark.log !== next.log?.log || mark.version > next.log.version;
  return {
    result: { ...claim, witnesses: log.proof.witnesses },
    pin: isNewer ? { ...next, log: mark } : next,
  };
}

/** For a claim that is not logged: why it cannot be newer than what the log is known to have. */
function objectionTo(
  claim: Claim,
  { proof, error }: Unlogged,
  reached: Pin | DensysError | undefined,
  pin: Pin | undefined,
): DensysError | HistoryRequest | undefined {
  const record = proof?.latest?.record;
  if (proof && agrees(claim, record)) return undefined;
  if (proof && hasPassed(proof, claim, pin)) return error;
  if (!isOfRegistration(record, claim)) return pin?.outdated ? error : undefined;

  if (!reached) return { from: "log", start: pinOfRecord(claim, record) };
  if (reached instanceof DensysError) {
    const isBare = reached instanceof TrustError && reached.problem === "bare_rotation";
    return isBare ? unsigned(claim) : reached instanceof TrustError ? older(claim) : reached;
  }
  if (reached.recovery?.unprovenCounter) return older(claim);

  // A signed rotation or recovery gives the name its `key` file, and removes `pki`.
  const hasNewOwner = !hasOwnerKey(reached, record.state.owner);
  const { key, pki } = claim.files;
  const changed = differences(record.state, stateOf(claim));
  const files = [
    changed.includes("encryptionKey") && !hasNewOwner && { proof: key?.proof, isSigned: false },
    changed.includes("pkiDigest") && {
      proof: pki?.proof,
      isSigned: pki ? !!pki.revocation : hasNewOwner,
    },
  ].filter((file) => file !== false);
  if (files.some(({ proof }) => proof && proof.revision <= record.revision)) return older(claim);
  return files.every(({ proof, isSigned }) => proof || isSigned) ? undefined : unsigned(claim);
}

/** Whether a refused answer came with evidence that the pinned keys are no longer the name's. */
function isOutdated(pin: Pin, { answer, log, askedWith }: Evidence): boolean {
  // An answer from before the pin was replaced says nothing about it.
  if (askedWith?.registrationId !== pin.registrationId || askedWith.key !== pin.key) return false;
  if (log?.status === "no log") {
    if (answer instanceof DensysError) return hasReason(answer, "name_not_found");
    return !isSameRegistration(answer, pin);
  }
  if (!log?.proof) return false;
  const record = log.proof.latest?.record;
  if (record?.state && toHex(record.state.registrationId) === pin.registrationId)
    return isBehindRecord(pin, record);
  // Without either of these, the log may only be behind on a new registration.
  return log.status === "logged" || pin.log?.log === log.proof.log;
}

/** Whether a record of the pin's registration has other keys, and the pin no newer proof of its own. */
function isBehindRecord(pin: Pin, record: LogRecord | undefined): boolean {
  if (!record?.state || toHex(record.state.registrationId) !== pin.registrationId) return false;
  const { owner, encryptionKey } = record.state;
  const { key } = pin.files;
  const hasSameKeys =
    hasOwnerKey(pin, owner) && (!key || key.encryptionKey === toHex(encryptionKey));
  return !hasSameKeys && (key?.proofRevision ?? 0) <= record.revision;
}

/** The log's record as a pin, from which signatures can be followed to the claim. */
function pinOfRecord(claim: Claim, { state, revision }: StateRecord): Pin {
  return {
    ...advancePin(undefined, { ...claim, owner: state.owner, revision, files: {} }),
    recovery: { key: toHex(state.recoveryKey) || null, counter: state.recoveryCounter },
  };
}

function older({ name }: Claim): TrustError {
  const message = `the server's answer for ${quote(name)} is not what its log has, and its signatures are not newer; do not use it, and tell the name's owner`;
  return new TrustError(name, "contradicts_log", message);
}

function unsigned({ name }: Claim): TrustError {
  return notLogged(name, "it differs from the log, and no signature shows it to be newer");
}
