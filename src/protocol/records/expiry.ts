import { DAY_MS } from "../base/limits.js";

/** Two years, with a leap day. */
const LIFETIME_MS = 731 * DAY_MS;

/** A use grants a day more than it must, so a busy name needs one renewal a day and no more. */
export function expiryAfterUse(now: Date): Date {
  return new Date(now.getTime() + LIFETIME_MS + DAY_MS);
}

export function needsRenewal(expiresAt: Date, now: Date): boolean {
  return expiresAt.getTime() < now.getTime() + LIFETIME_MS;
}

export function isExpired(expiresAt: Date, now: Date): boolean {
  return expiresAt.getTime() <= now.getTime();
}
