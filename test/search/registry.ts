import { Code, ConnectError } from "@connectrpc/connect";
import { Operation, Reason, RefusalSchema } from "../../src/client/index.js";
import { equalBytes, NO_BYTES } from "../../src/protocol/base/bytes.js";
import { pkiDigestOf } from "../../src/protocol/log/record.js";

// One name's rules as a pure function, for the search's server. A state is never changed, so the
// server can go back to any of them. A bound signature counts only at its revision, which the
// client under test has just read, so signatures are stored and not verified.

export const NAME = "alice";
const ED25519 = 1;

export const refusal = (reason) =>
  new ConnectError(reason, Code.FailedPrecondition, undefined, [
    { desc: RefusalSchema, value: { reason: Reason[reason.toUpperCase()], message: reason } },
  ]);

export const ownerOf = (state) => state.key.content.subarray(0, 32);

/** What the log holds of a state. Undefined is a name that is not there. */
export const loggedOf = (state) =>
  state && {
    registrationId: state.registrationId,
    owner: { scheme: "ed25519", key: ownerOf(state) },
    encryptionKey: state.key.content.subarray(32, 64),
    recoveryKey: state.recoveryKey,
    recoveryCounter: state.recoveryCounter,
    pkiDigest: pkiDigestOf(state.pki?.content),
  };

const FILES = { 1: "key", 2: "pki", 3: "gua" };
const RECOVERY = {
  setRecoveryKey: Operation.SET_RECOVERY_KEY,
  replaceRecoveryKey: Operation.REPLACE_RECOVERY_KEY,
  removeRecoveryKey: Operation.REMOVE_RECOVERY_KEY,
  recover: Operation.RECOVER,
};
export const WRITES = ["provision", "put", "delete", "rotate", ...Object.keys(RECOVERY)];

/** The state after a write, with the kind of its record. A repeated request gives the same state. */
export function apply(state, method, request, newId) {
  if (method === "provision") {
    if (state) throw refusal("name_taken");
    const key = { content: request.key };
    const empty = { recoveryKey: NO_BYTES, recoveryCounter: 0, rotations: [], recoveries: [] };
    return ["provisioned", { registrationId: newId(), revision: 1, key, ...empty }];
  }
  if (!state) throw refusal("name_not_found");
  const bound = request.authorization?.value ?? request.boundSignature ?? request.signature;
  if (state.signature && equalBytes(state.signature, bound.signature)) return ["changed", state];
  const isNext = RECOVERY[method]
    ? Number(bound.counter) === state.recoveryCounter + 1
    : Number(bound.revision) === state.revision + 1;
  if (!isNext || !equalBytes(bound.registrationId, state.registrationId))
    throw refusal("stale_revision");
  const next = { ...state, revision: state.revision + 1, signature: bound.signature };
  const revision = BigInt(next.revision);
  const { content = request.recoveryKey ?? NO_BYTES, newKeySignature = NO_BYTES } = request;
  const stored = (operation, signature) => ({ content, proof: { operation, revision, signature } });
  const file = FILES[request.file];
  if (method === "put")
    return ["changed", { ...next, [file]: stored(Operation.PUT, bound.signature) }];
  if (method === "delete") {
    if (file === "key" && state.recoveryKey.length > 0) throw refusal("recovery_key_set");
    if (!state[file]) throw refusal("file_not_found");
    return file === "key" ? ["deleted", undefined] : ["changed", { ...next, [file]: undefined }];
  }
  const schemes = { scheme: ED25519, previousScheme: ED25519, ownerScheme: ED25519 };
  if (method === "rotate") {
    const rotation = {
      ...{ kind: 1, revision, previousKey: ownerOf(state), key: content, ...schemes },
      ...{ previousKeySignature: bound.signature, keySignature: newKeySignature },
    };
    const key = stored(Operation.ROTATE, newKeySignature);
    return ["rotated", { ...next, key, pki: undefined, rotations: [...state.rotations, rotation] }];
  }
  if ((method === "setRecoveryKey") === state.recoveryKey.length > 0)
    throw refusal(method === "setRecoveryKey" ? "recovery_key_set" : "no_recovery_key");
  const change = {
    ...{ operation: RECOVERY[method], counter: bound.counter, revision, content, ...schemes },
    ...{ ownerKey: ownerOf(state), recoveryKey: state.recoveryKey },
    ...{ signature: bound.signature, newKeySignature },
  };
  next.recoveryCounter++;
  next.recoveries = [...state.recoveries, change];
  return method === "recover"
    ? ["recovered", { ...next, key: { content }, pki: undefined }]
    : ["changed", { ...next, recoveryKey: content }];
}

/** The answers to the methods that read a name. */
export const READS = {
  checkName: (state) => ({ status: state ? 2 : 1 }),
  getRecord(state) {
    const { key, pki } = existing(state);
    return { record: { name: NAME, displayName: NAME, key, pki, ...headOf(state) } };
  },
  get(state, { file }) {
    const stored = existing(state)[FILES[file]];
    if (!stored) throw refusal("file_not_found");
    return { ...stored, ownerKey: ownerOf(state), ...headOf(state) };
  },
  getKeyHistory: (state, { afterRevision }) => ({
    changes: existing(state).rotations.filter(({ revision }) => revision > afterRevision),
  }),
  getRecoveryHistory: (state, { afterCounter }) => ({
    changes: existing(state).recoveries.filter(({ counter }) => counter > afterCounter),
  }),
};

function existing(state) {
  if (!state) throw refusal("name_not_found");
  return state;
}

const headOf = ({ registrationId, revision, recoveryKey, recoveryCounter }) => ({
  registrationId,
  revision: BigInt(revision),
  scheme: ED25519,
  recoveryKey,
  recoveryCounter: BigInt(recoveryCounter),
});
