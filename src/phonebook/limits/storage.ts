// The rule that bounds the database's growth. A write that keeps something pays its cost (costs.ts)
// from the allowances of its address and its name: from all of them, or from none. An allowance is
// stored as the time at which it is full again.

import ipaddr from "ipaddr.js";
import { isIpv6 } from "../../protocol/base/address.js";
import { DensysError } from "../../protocol/base/errors.js";
import { DAY_MS } from "../../protocol/base/limits.js";
import { STORAGE_DAYS_AT_ONCE, STORAGE_PREFIXES } from "./capacity.js";

export interface StorageLimits {
  /** Bytes a day. Infinity is no limit. */
  perAddress: number;
  perName: number;
  isExempt: (source: string) => boolean;
}

/**
 * A name has an allowance for each, so that none can use up another's: `anyone` can replay bare
 * and unsigned writes, and a thief may hold the `owner` key but not the `recovery` key.
 */
export type Purpose = "anyone" | "owner" | "recovery" | "revocation";

/** Whose allowances a write draws on. */
export interface Payer {
  source: string;
  /** The operator vouches for it, so its address pays nothing. */
  isInvited?: boolean;
  name?: { name: string; purpose: Purpose };
}

export interface Account {
  id: string;
  /** What a refusal calls it. */
  holder: string;
  perDay: number;
}

export class AllowanceSpent extends DensysError<"rate_limited"> {
  constructor(holder: string, waitMs: number) {
    super(
      "rate_limited",
      `${holder} has used up its allowance of stored changes; try again in ${Math.ceil(waitMs / 60_000)} min`,
      { retryAfterSeconds: Math.ceil(waitMs / 1000) },
    );
  }
}

export function accountsOf(limits: StorageLimits, { source, isInvited, name }: Payer): Account[] {
  if (limits.isExempt(source)) return [];
  const accounts = isInvited ? [] : addressAccounts(source, limits.perAddress);
  if (name) {
    const id = `${name.purpose} ${name.name}`;
    accounts.push({ id, holder: "this name", perDay: limits.perName });
  }
  return accounts.filter(({ perDay }) => Number.isFinite(perDay));
}

function addressAccounts(source: string, perDay: number): Account[] {
  if (!isIpv6(source)) return [{ id: source, holder: "this address", perDay }];
  const bytes = Buffer.from(ipaddr.IPv6.parse(source).toByteArray());
  return STORAGE_PREFIXES.map(({ bits, shares }) => ({
    id: `${bytes.toString("hex", 0, bits / 8)}/${bits}`,
    holder: shares === 1 ? "this address" : `this address's /${bits} network`,
    perDay: perDay * shares,
  }));
}

/**
 * Takes the times at which the accounts are full again (0 for one never used), and gives them after
 * paying `bytes`, or the refusal of the one that has longest to wait.
 */
export function spend(
  accounts: Account[],
  fullAt: number[],
  bytes: number,
  now: number,
): number[] | AllowanceSpent {
  const capacityMs = STORAGE_DAYS_AT_ONCE * DAY_MS;
  let longest = { holder: "", waitMs: 0 };
  const after = accounts.map(({ holder, perDay }, index) => {
    const owedMs = Math.max((fullAt[index] ?? 0) - now, 0);
    const costMs = Math.ceil((bytes / perDay) * DAY_MS);
    // A full allowance affords any one write, so that a low setting delays but never forbids.
    const waitMs = owedMs + Math.min(costMs, capacityMs) - capacityMs;
    if (waitMs > longest.waitMs) longest = { holder, waitMs };
    return now + owedMs + costMs;
  });
  return longest.waitMs > 0 ? new AllowanceSpent(longest.holder, longest.waitMs) : after;
}

/**
 * What a recovery key owes its reserve after a change that costs `bytes`. A change that is paid
 * for fills the reserve again. Only the key's holder can draw on it.
 */
export async function payOrDraw(
  { owed, reserve }: { owed: number; reserve: number },
  bytes: number,
  pay: (bytes: number) => Promise<void>,
): Promise<number> {
  try {
    await pay(owed + bytes);
    return 0;
  } catch (error) {
    if (error instanceof AllowanceSpent && owed + bytes <= reserve) return owed + bytes;
    throw error;
  }
}
