import type { CallOptions } from "@connectrpc/connect";
import type { Record as WireRecord } from "../../../gen/densys/v1/record_pb.js";
import { equalBytes, NO_BYTES } from "../../protocol/base/bytes.js";
import { createSignature, samePublicKey, verifySignature } from "../../protocol/base/eddsa.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import type { FoldedName } from "../../protocol/names/name.js";
import {
  RECOVERY_SCHEME,
  type RecoveryOperation,
  type SignedRecoveryAction,
} from "../../protocol/records/changes.js";
import { fromWire, WIRE_RECOVERY_OPERATIONS, WIRE_SCHEMES } from "../../protocol/records/wire.js";
import { encodeRecoveryStatement } from "../../protocol/signing/recovery-statement.js";
import { type Claim, malformed } from "../claims/claim.js";
import { entriesOfRecovery, entriesOfShown } from "../journal/entries.js";
import type { Journals } from "../journal/journal.js";
import type { Identity } from "../keys/identity.js";
import type { Connection, Rpc } from "../net/connection.js";

export interface RecoveryPlan {
  operation: RecoveryOperation;
  /** The recovery key, or for "set" the owner. */
  signer: Identity;
  /** The new recovery key, or for "recover" the new owner. */
  successor?: Identity;
}

interface State {
  claim: Claim;
  record: WireRecord;
}

/** Makes a recovery change, unless the name already is as it would leave it. Gives the revision. */
export async function writeRecovery(
  connection: Connection,
  journals: Journals,
  read: () => Promise<State>,
  plan: RecoveryPlan,
): Promise<number> {
  const shown = async ({ claim }: State): Promise<number> => {
    const { publicKey } = plan.successor as Identity;
    const sets =
      plan.operation === "recover" ? { owner: publicKey } : { recoveryKey: publicKey.key };
    await journals.add(claim.name, entriesOfShown(claim, sets));
    return claim.revision;
  };
  const state = await read();
  if (isDone(plan, state)) return shown(state);
  if (plan.operation !== "set") await checkSigner(connection, state, plan.signer);
  const action = signAction(state, plan);
  try {
    const send = (rpc: Rpc, options: CallOptions) => sendAction(rpc, options, state.claim, action);
    const entries = entriesOfRecovery(state.claim, action);
    const { revision } = await journals.during(state.claim.name, entries, (onDoubt) =>
      connection.call(send, onDoubt),
    );
    return Number(revision);
  } catch (error) {
    if (!hasReason(error, "stale_revision")) throw error;
    const latest = await read();
    if (isDone(plan, latest)) return shown(latest);
    throw error;
  }
}

function isDone({ operation, successor }: RecoveryPlan, { claim, record }: State): boolean {
  if (!successor) return false;
  return operation === "recover"
    ? samePublicKey(claim.owner, successor.publicKey)
    : equalBytes(record.recoveryKey, successor.publicKey.key);
}

/**
 * The recovery key must have signed the registration id and counter that we build on. A server
 * could otherwise have us sign for a later counter, and use that to undo a future recovery.
 */
async function checkSigner(
  connection: Connection,
  { claim, record }: State,
  { publicKey }: Identity,
): Promise<void> {
  const { name } = claim;
  if (record.recoveryKey.length === 0) throw noRecoveryKey(name);
  if (!equalBytes(record.recoveryKey, publicKey.key)) {
    throw new DensysError("invalid_key", `the recovery phrase is not that of ${quote(name)}`);
  }
  const counter = record.recoveryCounter;
  const request = { name, afterCounter: counter > 0n ? counter - 1n : 0n };
  const { changes } = await connection.call((rpc, options) =>
    rpc.getRecoveryHistory(request, options),
  );
  const [last] = changes;
  if (last && last.counter > counter) {
    throw new DensysError("stale_revision", "another recovery came in between; try again");
  }
  const operation = last && fromWire(WIRE_RECOVERY_OPERATIONS, last.operation);
  const scheme = last && fromWire(WIRE_SCHEMES, last.scheme);
  if (operation && scheme) {
    const action = { operation, scheme, content: last.content, counter: Number(counter) };
    const signature = operation === "recover" ? last.signature : last.newKeySignature;
    if (verifySignature(publicKey, encodeRecoveryStatement(claim, action), signature)) return;
  }
  throw malformed(name, "has a recovery counter that the recovery key did not sign");
}

export function noRecoveryKey(name: string): DensysError {
  return new DensysError(
    "no_recovery_key",
    `${quote(name)} has no recovery key, so no phrase is good for it; only its owner key can set one`,
  );
}

function signAction(
  { claim, record }: State,
  { operation, signer, successor }: RecoveryPlan,
): SignedRecoveryAction {
  const action = {
    operation,
    counter: Number(record.recoveryCounter) + 1,
    content: successor?.keyFile ?? NO_BYTES,
    scheme: successor?.publicKey.scheme ?? RECOVERY_SCHEME,
  };
  const statement = encodeRecoveryStatement(claim, action);
  const signWith = ({ publicKey, seed }: Identity): Uint8Array =>
    createSignature(publicKey.scheme, seed, statement);
  return {
    ...action,
    signature: signWith(signer),
    newKeySignature: successor ? signWith(successor) : NO_BYTES,
  };
}

function sendAction(
  rpc: Rpc,
  options: CallOptions,
  { name, registrationId }: { name: FoldedName; registrationId: Uint8Array },
  { operation, counter, content, scheme, newKeySignature, ...signed }: SignedRecoveryAction,
): Promise<{ revision: bigint }> {
  const signature = { registrationId, counter: BigInt(counter), signature: signed.signature };
  const request = { name, signature, newKeySignature };
  switch (operation) {
    case "set":
      return rpc.setRecoveryKey({ ...request, recoveryKey: content }, options);
    case "replace":
      return rpc.replaceRecoveryKey({ ...request, recoveryKey: content }, options);
    case "remove":
      return rpc.removeRecoveryKey({ name, signature }, options);
    case "recover":
      return rpc.recover({ ...request, content, scheme: WIRE_SCHEMES[scheme] }, options);
  }
}
