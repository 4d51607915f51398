import { equalBytes } from "../../protocol/bytes.js";
import { samePublicKey } from "../../protocol/eddsa.js";
import { expiryAfterUse } from "../../protocol/expiry.js";
import { ownerKeyOf } from "../../protocol/files.js";
import { foldName } from "../../protocol/name.js";
import type { RecoveryChange } from "../../protocol/recovery-change.js";
import { recoveryKeyAfter } from "../../protocol/recovery-statement.js";
import type { RecoveryStep } from "../../store/recoveries.js";
import type { Entry } from "../../store/schema.js";
import type { Patch } from "../../store/writes.js";
import type { Context } from "../context.js";
import { AllowanceSpent, payment } from "../limits/allowance.js";
import { find, nameNotFound } from "../read.js";
import { underNewKey } from "../write/apply.js";
import { badSignature } from "../write/authorize.js";
import type { Written } from "../write/writer.js";
import { authorityFor, checkSignatures, type RecoveryRequest } from "./authorize.js";

/**
 * Carries out a recovery, or a change of the recovery key. Other writes commit only if the revision
 * stands. This one waits for the row, so that a thief who keeps writing cannot make it lose a race.
 */
export async function changeRecovery(
  context: Context,
  source: string,
  spelling: string,
  request: RecoveryRequest,
): Promise<Written> {
  const { lookups, recoveries } = context.store;
  const seen = await find(context, lookups.entry, foldName(spelling));
  if (!seen) throw nameNotFound(spelling);
  const mayRepeat = request.counter === seen.recoveryCounter;
  const authority = mayRepeat ? undefined : authorityFor(seen, request);
  if (authority) await checkSignatures(context, source, seen, request, authority);

  const now = context.now();
  const step = await recoveries.change(seen.name, (entry, last) => {
    // A repeat commits too, and so waits for a standby that the first attempt may have missed.
    if (last && isRepeat(request, entry, last)) {
      return { patch: { expiresAt: expiryAfterUse(now) }, revision: last.revision };
    }
    const current = authorityFor(entry, request);
    if (!authority || !samePublicKey(current, authority)) throw badSignature(current, "statement");
    return stepOf(context, entry, request, last, now);
  });
  if (!step) throw nameNotFound(spelling);
  return { revision: step.revision, changed: step.change !== undefined };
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

function stepOf(
  context: Context,
  entry: Entry,
  { registrationId: _, ...action }: RecoveryRequest,
  last: RecoveryChange | undefined,
  now: Date,
): RecoveryStep {
  const { operation } = action;
  // There is one removal at most for each setting, and that was counted.
  const paid = operation === "remove" ? {} : payment(context, entry, "bound", now);
  const isUnpaid = paid instanceof AllowanceSpent;
  if (isUnpaid && operation !== "recover") throw paid;
  const revision = entry.revision + 1;
  const patch: Patch = {
    ...(!isUnpaid && paid),
    ...(operation === "recover" && {
      ...underNewKey(action.scheme, action.content),
      gua: null,
      locked: false,
    }),
    revision,
    recoveryKey: recoveryKeyAfter(action, entry.recoveryKey),
    recoveryCounter: action.counter,
    // Servers of release 2920059 heed these too, so none of them lets a bare signature take the name.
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
    // Nobody needs a recovery that the next one overrode, so unpaid ones take no more room than one.
    replacesLast: isUnpaid && last?.operation === "recover",
  };
}
