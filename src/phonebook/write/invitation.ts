import { hash, timingSafeEqual } from "node:crypto";
import { DensysError, type Refusal } from "../../protocol/base/errors.js";
import type { Invite } from "../../store/moderation/invites.js";
import type { Context } from "../core/context.js";

/** Gives the token whose use has to be counted, which that of the settings is not. */
export async function checkToken(context: Context, token: string): Promise<string | undefined> {
  if (context.inviteToken && sameSecret(token, context.inviteToken)) return undefined;
  // Ours are in lower case, and may have been copied with a line end.
  const stored = token.trim().toLowerCase();
  if (await context.store.invites.has(stored)) return stored;
  throw badInvite(context, UNKNOWN);
}

/** `invite` counts the use that is being made. */
export function checkInviteUse(context: Context, invite: Invite | undefined, now: Date): void {
  if (!invite) throw badInvite(context, UNKNOWN);
  if (invite.expiresAt <= now) throw badInvite(context, "has expired");
  if (invite.used > invite.uses) throw badInvite(context, "is used up");
}

export function checkOpenToAll({ onlyByInvitation }: Context): void {
  if (!onlyByInvitation) return;
  throw new DensysError(
    "bad_invite",
    "this server provisions names only by invitation; ask its operator for a token, and give it as DENSYS_INVITE_TOKEN, as the library's inviteToken, or on the page /prov.html",
  );
}

const UNKNOWN = "is wrong or was withdrawn";

function badInvite({ onlyByInvitation }: Context, fault: string): Refusal {
  const otherwise = onlyByInvitation ? "" : ", or solve the CAPTCHA instead";
  return new DensysError(
    "bad_invite",
    `the invite token ${fault}; ask the operator for another${otherwise}`,
  );
}

function sameSecret(a: string, b: string): boolean {
  return timingSafeEqual(hash("sha256", a, "buffer"), hash("sha256", b, "buffer"));
}
