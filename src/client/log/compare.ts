import { equalBytes, toHex } from "../../protocol/base/bytes.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import {
  differences,
  type LoggedState,
  type LogRecord,
  pkiDigestOf,
  type StateRecord,
} from "../../protocol/log/record.js";
import { encryptionKeyOf } from "../../protocol/records/files.js";
import type { Claim } from "../claims/claim.js";
import type { History } from "../claims/history.js";
import { ignoreDistrust, TrustError } from "../claims/trust-error.js";
import { follow } from "../pins/follow.js";
import {
  advancePin,
  hasOwnerKey,
  isSameRegistration,
  type LogMark,
  type Pin,
  pinnedFileOf,
} from "../state/pin.js";

// How an answer stands to a name's record in the log.

/** A claim, or the server's word that there is no such name or no `pki` file. */
export type ClaimOrAbsence = Claim | DensysError;

export const FIELD_NAMES: Record<keyof LoggedState, string> = {
  registrationId: "registration",
  owner: "signing key",
  encryptionKey: "encryption key",
  recoveryKey: "recovery key",
  recoveryCounter: "recovery counter",
  pkiDigest: "pki file",
};

export function stateOf({ registrationId, owner, recovery, files }: Claim): Partial<LoggedState> {
  return {
    registrationId,
    owner,
    encryptionKey: files.key ? encryptionKeyOf(files.key.content) : undefined,
    pkiDigest: files.pki === undefined ? undefined : pkiDigestOf(files.pki?.content),
    // A server that predates recovery says nothing of it. `completed` takes it from the log.
    ...(recovery.counter > 0 && {
      recoveryKey: recovery.key ?? new Uint8Array(),
      recoveryCounter: recovery.counter,
    }),
  };
}

export function completed(claim: Claim, { recoveryKey, recoveryCounter }: LoggedState): Claim {
  const key = recoveryKey.length > 0 ? recoveryKey : null;
  return { ...claim, recovery: { key, counter: recoveryCounter } };
}

export function agrees(said: ClaimOrAbsence, record: LogRecord | null | undefined): boolean {
  const state = record?.state;
  if (said instanceof DensysError) {
    return hasReason(said, "name_not_found") ? !state : !state?.pkiDigest.length;
  }
  return !!state && differences(state, stateOf(said)).length === 0;
}

/** For a claim that disagrees: whether the log has got as far, so that waiting cannot help. */
export function hasPassed(record: LogRecord | undefined, claim: Claim, pin?: Pin): boolean {
  if (isOfRegistration(record, claim)) return record.revision >= claim.revision;
  // The log has had this registration, so it has ended.
  return !!pin?.log && isSameRegistration(claim, pin);
}

/**
 * For a claim that is ahead of the log: whether it could have come from the log's record. No
 * signature covers a revision, so an old answer could otherwise pass as a new one.
 */
export async function couldFollow(
  history: History,
  claim: Claim,
  record: LogRecord | undefined,
  pin: Pin | undefined,
): Promise<boolean> {
  if (!isOfRegistration(record, claim)) return true;
  const { state, revision } = record;
  const { pki } = claim.files;
  if (pki !== undefined && !equalBytes(pkiDigestOf(pki?.content), state.pkiDigest)) {
    const seen = pin?.files.pki;
    const isAsSeen = seen?.digest === pinnedFileOf("pki", pki, 0).digest;
    const since = pki?.proof?.revision ?? (isAsSeen ? seen.seenAt : claim.revision);
    if (since <= revision) return false;
  }
  const { key } = completed(claim, state).recovery;
  const logged: Pin = {
    ...advancePin(undefined, { ...claim, owner: state.owner, revision, files: {} }),
    recovery: { key: key && toHex(key), counter: state.recoveryCounter },
  };
  return !!(await follow(history, claim, logged).catch(ignoreDistrust));
}

export function contradiction(claim: Claim, record: LogRecord | undefined): TrustError {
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

/** For a logged claim: throws if the pin has seen a later change, which the server has dropped. */
export function checkNotBehind(
  claim: Claim,
  record: LogRecord | undefined,
  mark: LogMark,
  pin: Pin,
): void {
  if (!record?.state || !isSameRegistration(claim, pin)) return;
  const { state } = record;
  // A record's revision is the server's word, so it counts only where nothing else gives the order.
  const revision = record.kind === "provisioned" ? 1 : record.revision;
  const isKnown = pin.log?.log === mark.log && pin.log.version >= mark.version;
  const { key, pki } = pin.files;
  const lost: [keyof LoggedState, unknown][] = [
    ["owner", (isKnown || pin.revision >= revision) && !hasOwnerKey(pin, state.owner)],
    [
      "encryptionKey",
      key && key.seenAt >= revision && (key.encryptionKey ?? "") !== toHex(state.encryptionKey),
    ],
    ["pkiDigest", pki && pki.seenAt >= revision && (pki.digest ?? "") !== toHex(state.pkiDigest)],
    ["recoveryKey", (pin.recovery?.counter ?? 0) > state.recoveryCounter],
  ];
  const fields = lost.flatMap(([field, isLost]) => (isLost ? [FIELD_NAMES[field]] : []));
  if (fields.length === 0) return;
  const message = `the server and its log lack the latest ${fields.join(" and ")} of ${quote(claim.name)}, so others are shown what came before; warn those who write to you, and ask the operator whether a backup was restored`;
  throw new TrustError(claim.name, "rollback", message);
}

function isOfRegistration(record: LogRecord | undefined, claim: Claim): record is StateRecord {
  return !!record?.state && equalBytes(record.state.registrationId, claim.registrationId);
}
