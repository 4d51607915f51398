// `densys/client`, for Node and browsers: the library, and the generated service and messages.

export * from "../../gen/densys/v1/error_pb.js";
export * from "../../gen/densys/v1/log_pb.js";
export * from "../../gen/densys/v1/phonebook_pb.js";
export * from "../../gen/densys/v1/record_pb.js";
export type { PublicKey, Scheme as SchemeName } from "../protocol/eddsa.js";
export {
  type ClientReason,
  DensysError,
  type Reason as RefusalReason,
} from "../protocol/errors.js";
export type { FileName } from "../protocol/files.js";
export { keyFingerprint } from "../protocol/fingerprint.js";
export { foldName } from "../protocol/name.js";
export { dropCertifications } from "../protocol/pki/minimal.js";
export { ageRecipient, openAge, openAnyForm, sealAge } from "./age.js";
export { armor, type MessageKind, unarmor } from "./armor.js";
export { MAX_ANSWER_BYTES } from "./bounded-fetch.js";
export { solveAltcha } from "./captcha.js";
export { Densys, type DensysOptions } from "./densys.js";
export { Identity, type Secrets } from "./identity.js";
export { type KeyExport, needsPassphrase, readKeyExport, writeKeyExport } from "./key-export.js";
export { formatPublicKey, type KeyFormat } from "./key-formats.js";
export type { LogOptions } from "./log/log.js";
export type { ForeignChange } from "./log/own-changes.js";
export type { CheckResult, OwnKeys } from "./log/owner-check.js";
export type { LogStore } from "./log/store.js";
export { type OpenPgpKey, readOpenPgpKey } from "./openpgp-key.js";
export type { NameCheck, ProvisionOptions } from "./provision.js";
export type { Lookup } from "./reader.js";
export type { FetchedFile, LogStanding, Resolved, ResolvedFile } from "./record.js";
export { type PhraseTarget, RecoveryPhrase } from "./recovery/phrase.js";
export { open, seal } from "./sealed-box.js";
export { sign, signDetached, verify, verifyDetached } from "./signing.js";
export type { Confirmed } from "./trust/choice.js";
export type { FormerKey, KeyHistoryEntry } from "./trust/key-history.js";
export { type PinStore, webStoragePins } from "./trust/pin-store.js";
export type { PinnedKeys } from "./trust/pinned-keys.js";
export type { Pin, PinnedFile, PinnedRecovery } from "./trust/pins.js";
export { TrustError, type TrustProblem } from "./trust/trust-error.js";
export type { WatchOptions, WatchUpdate } from "./watch.js";
