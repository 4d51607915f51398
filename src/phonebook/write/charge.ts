import { equalBytes } from "../../protocol/bytes.js";
import { encryptionKeyOf, ownerKeyOf } from "../../protocol/files.js";
import type { Patch } from "../../store/writes.js";
import { AllowanceSpent, payment } from "../limits/allowance.js";
import type { Effect, Write } from "./apply.js";

/** Adds to an effect what it takes from the name's allowance, or throws if that is spent. */
export async function charge(write: Write, effect: Effect): Promise<Effect> {
  const { context, entry, authorized, now } = write;
  if (!context.limitsNames || effect === "delete-name" || !isCounted(write, effect.patch)) {
    return effect;
  }
  const payer = authorized.by === "bound" ? "bound" : "anyone";
  let paid = payment(context, entry, payer, now);
  if (paid instanceof AllowanceSpent && (await revokes(write, effect.patch))) {
    paid = payment(context, entry, payer, now, { isRevocation: true });
  }
  if (paid instanceof AllowanceSpent) throw paid;
  return { ...effect, patch: { ...effect.patch, ...paid } };
}

function isCounted({ entry, authorized }: Write, { key, pki }: Patch): boolean {
  // There is one undo at most for each bare rotation, and that was counted.
  if (authorized.change.operation === "undo") return false;
  if (pki) return !entry.pki || !equalBytes(pki, entry.pki);
  if (!key) return false;
  return [ownerKeyOf, encryptionKeyOf].some((keyOf) => !equalBytes(keyOf(key), keyOf(entry.key)));
}

async function revokes({ context, source, entry }: Write, patch: Patch): Promise<boolean> {
  if (!patch.pki) return false;
  const stored = patch.pkiFingerprint === entry.pkiFingerprint ? entry.pki : null;
  const found = await context.verifier.findRevocations(source, { content: patch.pki, stored });
  return found?.isNews === true;
}
