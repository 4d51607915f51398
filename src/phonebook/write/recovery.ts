// Setting, replacing and removing a name's recovery key, and taking the name back with it.

import { equalBytes } from "../../protocol/base/bytes.js";
import { checkOwnerKey, type PublicKey, samePublicKey } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import { foldName } from "../../protocol/names/name.js";
import type { RecoveryChange, SignedRecoveryAction } from "../../protocol/records/changes.js";
import { expiryAfterUse } from "../../protocol/records/expiry.js";
import { ownerKeyOf } from "../../protocol/records/files.js";
import {
  authorityOver,
  encodeRecoveryStatement,
  newKeyOf,
  recoveryKeyAfter,
} from "../../protocol/signing/recovery-statement.js";
import { checkDeadline } from "../../store/connection/database.js";
import type { Ledger } from "../../store/names/allowances.js";
import type { RecoveryStep } from "../../store/names/recoveries.js";
import type { Patch } from "../../store/names/writes.js";
import type { Entry } from "../../store/tables/names.js";
import { paymentOf } from "../core/allowance.js";
import type { Context } from "../core/context.js";
import { find, nameNotFound } from "../core/read.js";
import { firstRecoveryKeyCost, historyCost, recoveryReserve, roomCost } from "../limits/costs.js";
import { type Purpose, payOrDraw } from "../limits/storage.js";
import { underNewKey } from "./apply.js";
import { badSignature, checkIsNext, checkSignatureLength, ownerOf } from "./authorize.js";
import type { Written } from "./writer.js";

export interface RecoveryRequest extends SignedRecoveryAction {
  registrationId: Uint8Array;
}

/**
 * Carries out a recovery, or a change of the recovery key. Other writes commit only if the revision
 * stands. This one waits for the row, so that a thief who keeps writing cannot make it lose a race.
 */
export async function changeRecovery(
  context: Context,
  source: string,
  spelling: string,
  request: RecoveryRequest,
  deadline?: number,
): Promise<Written> {
  const { lookups, recoveries } = context.store;
  const seen = await find(context, lookups.entry, foldName(spelling));
  if (!seen) throw nameNotFound(spelling);
  const mayRepeat = request.counter === seen.recoveryCounter;
  const authority = mayRepeat ? undefined : authorityFor(seen, request);
  if (authority) await checkSignatures(context, source, seen, request, authority);

  const now = context.now();
  const step = await recoveries.change(seen.name, async (entry, last, ledger) => {
    checkDeadline(deadline);
    // A repeat commits too, and so waits for a standby that the first attempt may have missed.
    if (last && isRepeat(request, entry, last)) {
      return { patch: { expiresAt: expiryAfterUse(now) }, revision: last.revision };
    }
    const current = authorityFor(entry, request);
    if (!authority || !samePublicKey(current, authority)) throw badSignature(current, "statement");
    return stepOf(entry, request, await pay(context, source, entry, request, ledger), now);
  });
  if (!step) throw nameNotFound(spelling);
  return { revision: step.revision, changed: step.change !== undefined };
}

/** Checks all of a request that a name's state decides, and says whose signature it needs. */
function authorityFor(entry: Entry, request: RecoveryRequest): PublicKey {
  const { operation, registrationId, counter } = request;
  checkIsNext(entry, registrationId, "recovery counter", counter, entry.recoveryCounter);
  const { recoveryKey } = entry;
  const owner = ownerOf(entry);
  const authority = authorityOver(request, { owner, recoveryKey });
  if (!authority && operation === "set") {
    throw new DensysError(
      "recovery_key_set",
      "the name has a recovery key already; only that key can replace or remove itself",
    );
  }
  if (!authority) {
    throw new DensysError(
      "no_recovery_key",
      "the name has no recovery key; its owner key can set one",
    );
  }
  const newKey = newKeyOf(request)?.key;
  if (newKey && [owner.key, recoveryKey].some((held) => held && equalBytes(held, newKey))) {
    throw new DensysError(
      "invalid_key",
      "the new key is the name's owner key or its recovery key; use another",
    );
  }
  return authority;
}

async function checkSignatures(
  { verifier }: Context,
  source: string,
  { name }: Entry,
  request: RecoveryRequest,
  authority: PublicKey,
): Promise<void> {
  const { registrationId, operation, signature, newKeySignature } = request;
  const statement = encodeRecoveryStatement({ name, registrationId }, request);
  checkSignatureLength(signature);
  if (!(await verifier.verify(source, authority, statement, signature))) {
    throw badSignature(authority, "statement", operation === "set" ? "owner" : "recovery");
  }
  const newKey = newKeyOf(request);
  if (!newKey) return;
  checkOwnerKey(newKey.key);
  checkSignatureLength(newKeySignature);
  if (!(await verifier.verify(source, newKey, statement, newKeySignature))) {
    throw badSignature(newKey, "statement", "new");
  }
}

function isRepeat(request: RecoveryRequest, entry: Entry, last: RecoveryChange): boolean {
  return (
    equalBytes(request.registrationId, entry.registrationId) &&
    (["operation", "counter", "scheme"] as const).every((key) => request[key] === last[key]) &&
    (["content", "signature", "newKeySignature"] as const).every((key) =>
      equalBytes(request[key], last[key]),
    )
  );
}

/** Charges the change, and gives the patch that records what has been paid for. */
async function pay(
  context: Context,
  source: string,
  entry: Entry,
  { operation, content }: RecoveryRequest,
  ledger: Ledger,
): Promise<Patch> {
  const { name } = entry;
  const payAs = (purpose: Purpose) => async (bytes: number) =>
    paymentOf(context, { source, name: { name, purpose } }, bytes)?.(ledger);
  if (operation === "remove") return {};
  if (operation === "set") {
    await payAs("owner")(firstRecoveryKeyCost(name));
    return { recoveryOwed: 0 };
  }
  const room = operation === "recover" ? roomCost(entry, { key: content, gua: null }) : undefined;
  const bytes = historyCost(name, content.length) + (room?.bytes ?? 0);
  const reserve = { owed: entry.recoveryOwed, reserve: recoveryReserve(name) };
  return {
    recoveryOwed: await payOrDraw(reserve, bytes, payAs("recovery")),
    paidRoom: room?.paidRoom ?? entry.paidRoom,
  };
}

function stepOf(
  entry: Entry,
  { registrationId: _, ...action }: RecoveryRequest,
  paid: Patch,
  now: Date,
): RecoveryStep {
  const { operation } = action;
  const revision = entry.revision + 1;
  const patch: Patch = {
    ...paid,
    ...(operation === "recover" && {
      ...underNewKey(action.scheme, action.content),
      gua: null,
      locked: false,
    }),
    revision,
    recoveryKey: recoveryKeyAfter(action, entry.recoveryKey),
    recoveryCounter: action.counter,
    // Servers of 0.1 heed these too, so none of them lets a bare signature take the name.
    refusesBareRotation: true,
    undoKey: null,
    undoDeadline: null,
    lastRequest: null,
    expiresAt: expiryAfterUse(now),
  };
  const { key, scheme: ownerScheme, recoveryKey } = entry;
  return {
    patch,
    revision,
    change: { ...action, revision, time: now, ownerKey: ownerKeyOf(key), ownerScheme, recoveryKey },
  };
}
