import type { Payment } from "../../store/names/allowances.js";
import { AllowanceSpent, accountsOf, type Payer, spend } from "../limits/storage.js";
import type { Context } from "./context.js";

/**
 * What the store runs in a write's transaction, so that the write and its charge commit together
 * and all servers agree. It throws `AllowanceSpent`. Undefined if there is nothing to pay.
 */
export function paymentOf(context: Context, payer: Payer, bytes: number): Payment | undefined {
  const accounts = bytes > 0 ? accountsOf(context.storageLimits, payer) : [];
  if (accounts.length === 0) return undefined;
  const ids = accounts.map(({ id }) => id);
  return (ledger) =>
    ledger(ids, (fullAt) => {
      const after = spend(accounts, fullAt, bytes, context.now().getTime());
      if (after instanceof AllowanceSpent) throw after;
      return after;
    });
}
