import { DensysError } from "../../protocol/base/errors.js";
import { DAY_MS } from "../../protocol/base/limits.js";
import type { NameState } from "../../store/names/lookups.js";
import type { Patch } from "../../store/names/writes.js";
import { NAME_ALLOWANCE } from "../limits/capacity.js";
import type { Context } from "./context.js";

// Each change of a name's keys or pki leaves something behind, so a name may make only so many.
// Its row holds two buckets, each as the time at which it is full again. A bound change drains
// both but is limited only by the bound bucket, which replayed bare and unsigned writes cannot drain.

export const MS_PER_CHANGE: number = DAY_MS / NAME_ALLOWANCE.perDay;

type Payer = "bound" | "anyone";

export class AllowanceSpent extends DensysError<"rate_limited"> {
  constructor(waitMs: number) {
    const { burst, perDay } = NAME_ALLOWANCE;
    super(
      "rate_limited",
      `a name may change its keys or pki ${burst} times at once and then ${perDay} times a day; try again in ${Math.ceil(waitMs / 60_000)} min`,
      { retryAfterSeconds: Math.ceil(waitMs / 1000) },
    );
  }
}

/** The patch that charges one change, or the refusal. It commits with the change, so all servers agree. */
export function payment(
  { limitsNames }: Context,
  entry: NameState,
  payer: Payer,
  now: Date,
  { isRevocation = false } = {},
): Patch | AllowanceSpent {
  if (!limitsNames) return {};
  const drained = (fullAt: Date | null): number =>
    Math.max(fullAt?.getTime() ?? 0, now.getTime()) + MS_PER_CHANGE;
  const fullAt = drained(payer === "bound" ? entry.boundAllowanceFullAt : entry.allowanceFullAt);
  const waitMs = fullAt - emptyAt(now, isRevocation).getTime();
  if (waitMs > 0) return new AllowanceSpent(waitMs);
  if (payer === "anyone") return { allowanceFullAt: new Date(fullAt) };
  const shared = Math.min(drained(entry.allowanceFullAt), emptyAt(now, false).getTime());
  return {
    boundAllowanceFullAt: new Date(fullAt),
    allowanceFullAt: new Date(Math.max(shared, entry.allowanceFullAt?.getTime() ?? 0)),
  };
}

/** A bucket that is full again only at this time has nothing left. */
export function emptyAt(now: Date, isRevocation: boolean): Date {
  const { burst, forRevocations } = NAME_ALLOWANCE;
  return new Date(now.getTime() + (burst + (isRevocation ? forRevocations : 0)) * MS_PER_CHANGE);
}
