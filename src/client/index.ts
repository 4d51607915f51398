// `densys/client`, for Node and browsers: the library, and the generated service and messages. It
// takes nothing on a server's word that a signature, a pin or the log can check. Each subfolder
// builds only on those before it:
//
//     net       the connection        keys      secrets and their files
//     claims    what a server says    messages  sealing and signing
//     state     what is remembered    pins      what follows from a pin, by signatures
//     log       the log's proofs      read      whether to believe an answer
//     journal   the owner's check     owner     provisioning, writes and recovery

export * from "../../gen/densys/v1/error_pb.js";
export * from "../../gen/densys/v1/log_pb.js";
export * from "../../gen/densys/v1/phonebook_pb.js";
export * from "../../gen/densys/v1/record_pb.js";
export type { PublicKey, Scheme as SchemeName } from "../protocol/base/eddsa.js";
export {
  type ClientReason,
  DensysError,
  type Reason as RefusalReason,
} from "../protocol/base/errors.js";
export { foldName } from "../protocol/names/name.js";
export { dropCertifications } from "../protocol/pki/minimal.js";
export type { FileName } from "../protocol/records/files.js";
export { keyFingerprint } from "../protocol/signing/fingerprint.js";
export type { FetchedFile, LogStanding, Resolved, ResolvedFile } from "./claims/claim.js";
export { type OpenPgpKey, readOpenPgpKey } from "./claims/openpgp-key.js";
export { TrustError, type TrustProblem } from "./claims/trust-error.js";
export { Densys, type DensysOptions } from "./densys.js";
export type { CheckResult } from "./journal/check.js";
export type { ForeignChange } from "./journal/journal.js";
export type { OwnKeys } from "./journal/verdict.js";
export { Identity, type Secrets } from "./keys/identity.js";
export {
  type KeyExport,
  needsPassphrase,
  readKeyExport,
  writeKeyExport,
} from "./keys/key-export.js";
export { type PhraseTarget, RecoveryPhrase } from "./keys/phrase.js";
export type { LogOptions } from "./log/log.js";
export { ageRecipient, openAge, openAnyForm, sealAge } from "./messages/age.js";
export { armor, type MessageKind, unarmor } from "./messages/armor.js";
export { formatPublicKey, type KeyFormat } from "./messages/key-formats.js";
export { open, seal } from "./messages/sealed-box.js";
export { sign, signDetached, verify, verifyDetached } from "./messages/signing.js";
export { MAX_ANSWER_BYTES } from "./net/bounded-fetch.js";
export { solveAltcha } from "./owner/captcha.js";
export type { NameCheck, ProvisionOptions } from "./owner/provision.js";
export type { Confirmed } from "./pins/choice.js";
export type { FormerKey, KeyHistoryEntry } from "./pins/key-history.js";
export type { Lookup } from "./read/reader.js";
export type { WatchOptions, WatchUpdate } from "./read/watch.js";
export type { Pin, PinnedFile, PinnedKeys, PinnedRecovery } from "./state/pin.js";
export type { LogStore } from "./state/stores.js";
export { type PinStore, webStoragePins } from "./state/stores.js";
