// Whether an answer is in the log. Readers and owners both start from this, and it is pure:
// `Log.compare` fetches what it asks for.

import { equalBytes } from "../../protocol/base/bytes.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { isFarAhead, MAX_EPOCH_AGE_MS } from "../../protocol/log/entry.js";
import {
  differences,
  type LoggedState,
  type LogRecord,
  pkiDigestOf,
  type StateRecord,
} from "../../protocol/log/record.js";
import { encryptionKeyOf } from "../../protocol/records/files.js";
import type { Claim } from "../claims/claim.js";
import { notLogged, TrustError } from "../claims/trust-error.js";
import { isSameRegistration, type Pin } from "../state/pin.js";
import type { VerifiedProof } from "./prover.js";

/** Past its deadline, a read gets this long to tell a race from a lie. */
export const GRACE_MS = 2000;

export const FIELD_NAMES: Record<keyof LoggedState, string> = {
  registrationId: "registration",
  owner: "signing key",
  encryptionKey: "encryption key",
  recoveryKey: "recovery key",
  recoveryCounter: "recovery counter",
  pkiDigest: "pki file",
};

/** A claim, or the server's word that there is no such name or no `pki` file. */
export type ClaimOrAbsence = Claim | DensysError;

export interface LogEvidence {
  name: string;
  answer: ClaimOrAbsence;
  /** The latest proof that could be had. */
  proof?: VerifiedProof;
  /** Why the latest request brought no proof, if it did not. */
  refusal?: DensysError;
  /** Each time that the answer was asked for again, the proof from just before. Oldest first. */
  earlierProofs: VerifiedProof[];
  /** The records from the last of those up to `proof`. Each was the latest during this read. */
  recentRecords: (LogRecord | null | undefined)[];
  /** In ms: when to stop waiting for the log. */
  deadline: number;
}

export type Comparison = { answer: ClaimOrAbsence } & (
  | { status: "logged"; proof: VerifiedProof }
  /** An honest server's log can be behind, so the answer may yet be true. */
  | { status: "unlogged"; proof?: VerifiedProof; error: DensysError }
  /** No honest server gives this answer with this log. */
  | { status: "refuted"; proof?: VerifiedProof; error: DensysError }
  /** The server has never shown this client a log. */
  | { status: "no log"; proof?: undefined }
);

/** Another proof is needed, after a pause if `waits`, and after a new answer if `asksAgain`. */
export interface Retry {
  status: "retry";
  asksAgain: boolean;
  waits: boolean;
}

export function compareWithLog(
  evidence: LogEvidence,
  pin: Pin | undefined,
  now: number,
): Comparison | Retry {
  const { answer, proof, refusal, earlierProofs, recentRecords, deadline } = evidence;
  if (refusal) {
    if (now + retryMs(refusal) < deadline) return retry({ waits: true });
    const isLie = refusal instanceof TrustError && (!proof || refusal.evidence);
    if (isLie) return { status: "refuted", answer, proof, error: refusal };
    return { status: "unlogged", answer, proof, error: whyUnlogged(evidence, now) };
  }
  if (!proof) return { status: "no log", answer };

  const latest = proof.latest?.record;
  const record = agrees(answer, latest)
    ? latest
    : (recentRecords.findLast((one) => one && agrees(answer, one)) ?? null);
  const isInLog = record !== null;
  if (isInLog && !whyNotCurrent(proof, now))
    return { status: "logged", answer: withLoggedRecovery(answer, record), proof };

  if (!isInLog && !(answer instanceof DensysError) && hasPassed(proof, answer, pin)) {
    // A write may have come between the answer and the proof, so we ask again. An answer that is
    // older than a proof from before it was asked for has no such excuse, and gets one more try.
    const mismatches = earlierProofs.filter(
      (earlier) => hasPassed(earlier, answer, pin) && !agrees(answer, earlier.latest?.record),
    );
    if (mismatches.length > 1)
      return { status: "refuted", answer, proof, error: contradiction(answer, latest) };
    if (now < deadline + GRACE_MS) return retry({ asksAgain: true });
  } else if (now < deadline) {
    // A name can come just after "no such name", or go before the log was seen to have it.
    const mayBeOver = answer instanceof DensysError || hasBegunOrEnded(proof, earlierProofs.at(-1));
    return retry({ asksAgain: !isInLog && mayBeOver, waits: true });
  }
  return { status: "unlogged", answer, proof, error: whyUnlogged(evidence, now) };
}

/** The logged fields that a claim speaks of. */
export function stateOf({ registrationId, owner, recovery, files }: Claim): Partial<LoggedState> {
  return {
    registrationId,
    owner,
    encryptionKey: files.key ? encryptionKeyOf(files.key.content) : undefined,
    pkiDigest: files.pki === undefined ? undefined : pkiDigestOf(files.pki?.content),
    // A 0.1 server knows nothing of recovery. `withLoggedRecovery` takes that from the log.
    ...(recovery.counter > 0 && {
      recoveryKey: recovery.key ?? new Uint8Array(),
      recoveryCounter: recovery.counter,
    }),
  };
}

function withLoggedRecovery(answer: ClaimOrAbsence, record?: LogRecord): ClaimOrAbsence {
  if (answer instanceof DensysError || !record?.state) return answer;
  const { recoveryKey, recoveryCounter: counter } = record.state;
  return { ...answer, recovery: { key: recoveryKey.length > 0 ? recoveryKey : null, counter } };
}

export function agrees(answer: ClaimOrAbsence, record: LogRecord | undefined): boolean {
  const state = record?.state;
  if (answer instanceof DensysError)
    return hasReason(answer, "name_not_found") ? !state : !state?.pkiDigest.length;
  return !!state && differences(state, stateOf(answer)).length === 0;
}

/** For a claim that disagrees with the log: whether the log is the newer of the two. */
export function hasPassed({ log, latest }: VerifiedProof, claim: Claim, pin?: Pin): boolean {
  if (isOfRegistration(latest?.record, claim)) return latest.record.revision >= claim.revision;
  // The log has had this registration, and now has none or another, so it has ended.
  return pin?.log?.log === log && isSameRegistration(claim, pin);
}

export function isOfRegistration(
  record: LogRecord | undefined,
  claim: Claim,
): record is StateRecord {
  return !!record?.state && equalBytes(record.state.registrationId, claim.registrationId);
}

/** How long the server has asked us to wait, if it limits our rate. */
export function retryMs(refusal: DensysError | undefined): number {
  return hasReason(refusal, "rate_limited") ? (refusal.retryAfterSeconds ?? 1) * 1000 : 0;
}

function retry({ asksAgain = false, waits = false }): Retry {
  return { status: "retry", asksAgain, waits };
}

function hasBegunOrEnded({ latest, chain }: VerifiedProof, earlier?: VerifiedProof): boolean {
  const isNew = chain.version !== earlier?.chain.version;
  return isNew && !!latest && (!latest.record.state || latest.record.kind === "provisioned");
}

/** Why an epoch is not good enough to call an answer logged, if it is not. */
export function whyNotCurrent(proof: VerifiedProof, now: number): string | undefined {
  if (!proof.hasQuorum) return "too few witnesses have signed the log";
  if (isFarAhead(proof.time, now))
    return `the log is dated ${proof.time.toISOString()}, which is ahead of this device's clock`;
  if (now - proof.signedAt < MAX_EPOCH_AGE_MS) return undefined;
  return `the log is over ${MAX_EPOCH_AGE_MS / 60_000} minutes old by this device's clock`;
}

function whyUnlogged({ name, answer, proof, refusal }: LogEvidence, now: number): DensysError {
  if (proof || !refusal) {
    const why = proof && whyNotCurrent(proof, now);
    const isDenied = answer instanceof DensysError && !agrees(answer, proof?.latest?.record);
    if (isDenied && !why) return withheld(name, answer);
    return notLogged(name, why ?? "the server's log says otherwise, or is behind");
  }
  // Whatever reason the server gives, it must not read as "no such name".
  return new DensysError(
    hasReason(refusal, "rate_limited", "unreachable") ? refusal.reason : "unavailable",
    `the answer for ${quote(name)} cannot be checked against the log: ${refusal.message}`,
    { retryAfterSeconds: refusal.retryAfterSeconds, cause: refusal },
  );
}

function contradiction(claim: Claim, record: LogRecord | undefined): TrustError {
  const fault = record?.state
    ? `has another ${differences(record.state, stateOf(claim))
        .map((field) => FIELD_NAMES[field])
        .join(" and ")} than`
    : "shows a name that has gone from";
  return new TrustError(
    claim.name,
    "contradicts_log",
    `the server's answer for ${quote(claim.name)} ${fault} its own log; do not use it, and tell the name's owner`,
  );
}

function withheld(name: string, absence: DensysError): TrustError {
  const isFile = hasReason(absence, "file_not_found");
  const what = isFile ? `${quote(name)} has no pki file` : `there is no name ${quote(name)}`;
  const message = `the server says that ${what}, but its log has one; unless it has only just gone, it is being withheld; try again later`;
  return new TrustError(name, "withheld", message);
}
