// Converts the phonebook's results to protobuf responses.

import type { MessageInitShape as Init } from "@bufbuild/protobuf";
import { timestampFromDate } from "@bufbuild/protobuf/wkt";
import {
  type CheckNameResponseSchema,
  type GetChallengeResponseSchema,
  type GetResponseSchema,
  type LookupResultSchema,
  CheckNameResponse_Status as Status,
  WatchResponse_Event,
} from "../../../../gen/densys/v1/phonebook_pb.js";
import type {
  KeyChangeSchema,
  ProofSchema,
  RecordSchema,
  RecoveryChangeSchema,
  StoredFileSchema,
} from "../../../../gen/densys/v1/record_pb.js";
import type { Challenge } from "../../../phonebook/captcha/captcha.js";
import type { Entry, FoundFile } from "../../../phonebook/phonebook.js";
import type { WatchEvent } from "../../../phonebook/watch/watcher.js";
import { undoOfferOf } from "../../../phonebook/write/authorize.js";
import type { NameCheck } from "../../../phonebook/write/provision.js";
import type { Refusal } from "../../../protocol/base/errors.js";
import { hostLabelsOf } from "../../../protocol/names/host-name.js";
import type { KeyChange, RecoveryChange } from "../../../protocol/records/changes.js";
import { type FileName, ownerKeyOf, type Proof } from "../../../protocol/records/files.js";
import {
  WIRE_KEY_CHANGES,
  WIRE_PROOF_OPERATIONS,
  WIRE_RECOVERY_OPERATIONS,
  WIRE_SCHEMES,
} from "../../../protocol/records/wire.js";
import type { Services } from "../../base/services.js";
import { toRefusal } from "../call/call.js";

export const WATCH_EVENTS: Record<WatchEvent["kind"], WatchResponse_Event> = {
  record: WatchResponse_Event.RECORD,
  absent: WatchResponse_Event.ABSENT,
  deleted: WatchResponse_Event.DELETED,
  expired: WatchResponse_Event.EXPIRED,
  heartbeat: WatchResponse_Event.HEARTBEAT,
};

export function toGetResponse(file: FoundFile): Init<typeof GetResponseSchema> {
  return {
    content: file.content,
    proof: toProof(file.proof),
    registrationId: file.registrationId,
    revision: BigInt(file.revision),
    ownerKey: ownerKeyOf(file.key),
    scheme: WIRE_SCHEMES[file.scheme],
    pkiRevocation: file.pkiRevocation ?? undefined,
    recoveryKey: file.recoveryKey ?? undefined,
    recoveryCounter: BigInt(file.recoveryCounter),
  };
}

export function toLookupResult(result: FoundFile | Refusal): Init<typeof LookupResultSchema> {
  if (result instanceof Error) return { outcome: { case: "refusal", value: toRefusal(result) } };
  return { outcome: { case: "found", value: toGetResponse(result) } };
}

export function toRecord(
  entry: Entry,
  { phonebook, dnsZone }: Services,
): Init<typeof RecordSchema> {
  const undo = undoOfferOf(entry, phonebook.now());
  return {
    name: entry.name,
    displayName: entry.displayName,
    registrationId: entry.registrationId,
    revision: BigInt(entry.revision),
    scheme: WIRE_SCHEMES[entry.scheme],
    key: toStoredFile(entry, "key"),
    pki: toStoredFile(entry, "pki"),
    gua: toStoredFile(entry, "gua"),
    pkiRevocation: entry.pkiRevocation ?? undefined,
    recoveryKey: entry.recoveryKey ?? undefined,
    recoveryCounter: BigInt(entry.recoveryCounter),
    locked: entry.locked,
    createTime: timestampFromDate(entry.createdAt),
    expireTime: timestampFromDate(entry.expiresAt),
    undo: undo && { previousKey: undo.previousKey, deadline: timestampFromDate(undo.deadline) },
    dnsName: dnsZone && `${hostLabelsOf(entry.name)}.${dnsZone}`,
  };
}

export function toKeyChange(change: KeyChange): Init<typeof KeyChangeSchema> {
  return {
    kind: WIRE_KEY_CHANGES[change.kind],
    revision: BigInt(change.revision),
    time: timestampFromDate(change.time),
    previousKey: change.previousKey,
    previousScheme: WIRE_SCHEMES[change.previousScheme],
    key: change.key,
    scheme: WIRE_SCHEMES[change.scheme],
    previousKeySignature: change.previousKeySignature ?? undefined,
    keySignature: change.keySignature ?? undefined,
  };
}

export function toRecoveryChange(change: RecoveryChange): Init<typeof RecoveryChangeSchema> {
  return {
    operation: WIRE_RECOVERY_OPERATIONS[change.operation],
    counter: BigInt(change.counter),
    revision: BigInt(change.revision),
    time: timestampFromDate(change.time),
    ownerKey: change.ownerKey,
    ownerScheme: WIRE_SCHEMES[change.ownerScheme],
    recoveryKey: change.recoveryKey ?? undefined,
    content: change.content,
    scheme: WIRE_SCHEMES[change.scheme],
    signature: change.signature,
    newKeySignature: change.newKeySignature,
  };
}

export function toNameCheck({
  folded,
  refusal,
  warning,
}: NameCheck): Init<typeof CheckNameResponseSchema> {
  return {
    status: statusOf(refusal?.reason),
    reason: refusal?.message,
    warning,
    foldedName: folded,
  };
}

export function toChallenge(challenge: Challenge): Init<typeof GetChallengeResponseSchema> {
  if (challenge.provider !== "altcha") {
    return { captcha: { case: `${challenge.provider}SiteKey`, value: challenge.siteKey } };
  }
  const { json, maxAttempts } = challenge;
  return { captcha: { case: "altcha", value: { json, maxAttempts } } };
}

function statusOf(reason: string | undefined): Status {
  if (reason === undefined) return Status.FREE;
  if (reason === "invalid_name") return Status.INVALID;
  return reason === "look_alike" ? Status.LOOK_ALIKE : Status.TAKEN;
}

function toStoredFile(entry: Entry, file: FileName): Init<typeof StoredFileSchema> | undefined {
  const content = entry[file];
  return content ? { content, proof: toProof(entry[`${file}Proof`]) } : undefined;
}

function toProof(proof: Proof | null): Init<typeof ProofSchema> | undefined {
  if (!proof) return undefined;
  const operation = WIRE_PROOF_OPERATIONS[proof.operation];
  return { revision: BigInt(proof.revision), operation, signature: proof.signature };
}
