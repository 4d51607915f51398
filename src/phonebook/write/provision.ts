import { randomBytes } from "node:crypto";
import { checkOwnerKey, type PublicKey } from "../../protocol/base/eddsa.js";
import { DensysError, hasReason, type Refusal } from "../../protocol/base/errors.js";
import { REGISTRATION_ID_BYTES } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import { checkAssigned, mayCoexist } from "../../protocol/names/coexistence.js";
import { dnsKeyOf } from "../../protocol/names/host-name.js";
import { skeletonsOf } from "../../protocol/names/look-alike.js";
import { type FoldedName, foldName, isAscii } from "../../protocol/names/name.js";
import { expiryAfterUse } from "../../protocol/records/expiry.js";
import { checkDeadline } from "../../store/connection/database.js";
import type { Candidate, Obstacles, SpentChallenge } from "../../store/names/registry.js";
import type { Entry } from "../../store/tables/names.js";
import { captchaFailed } from "../captcha/captcha.js";
import { paymentOf } from "../core/allowance.js";
import type { Context } from "../core/context.js";
import { provisionCost } from "../limits/costs.js";
import type { Payer } from "../limits/storage.js";
import { checkInviteUse, checkOpenToAll, checkToken } from "./invitation.js";

export interface ProvisionRequest {
  name: string;
  owner: PublicKey;
  captcha: string;
  inviteToken: string;
  deadline?: number;
}

export interface Provisioned {
  entry: Entry;
  warning: string | undefined;
}

/** A name is free when there is no refusal. */
export interface NameCheck {
  folded?: FoldedName;
  refusal?: DensysError;
  warning?: string;
}

export async function checkName({ store, now }: Context, spelling: string): Promise<NameCheck> {
  try {
    const candidate = newCandidateOf(spelling);
    const obstacles = await store.registry.obstacles(candidate, now());
    return { folded: candidate.name, ...judge(spelling, obstacles) };
  } catch (error) {
    if (hasReason(error, "invalid_name")) return { refusal: error };
    throw error;
  }
}

export async function provision(
  context: Context,
  source: string,
  request: ProvisionRequest,
): Promise<Provisioned> {
  const { name: spelling, owner } = request;
  const candidate = newCandidateOf(spelling);
  checkOwnerKey(owner.key);
  const { challenge, token } = await checkRightToProvision(context, source, request);

  const now = context.now();
  const payer: Payer = {
    source,
    isInvited: Boolean(request.inviteToken),
    name: { name: candidate.name, purpose: "owner" },
  };
  let warning: string | undefined;
  const entry = await context.store.registry.register({
    entry: {
      ...candidate,
      ...owner,
      displayName: spelling,
      dnsKey: dnsKeyOf(candidate.name),
      registrationId: randomBytes(REGISTRATION_ID_BYTES),
      revision: 1,
      createdAt: now,
      expiresAt: expiryAfterUse(now),
    },
    challenge,
    payment: paymentOf(context, payer, provisionCost(candidate.name, spelling)),
    token,
    approve(obstacles, challengeIsSpent, invite) {
      checkDeadline(request.deadline);
      const verdict = judge(spelling, obstacles);
      if (verdict.refusal) throw verdict.refusal;
      if (challengeIsSpent) throw captchaFailed("has already provisioned a name");
      // After the name, so that repeating the invite's last use is answered with "taken".
      if (token) checkInviteUse(context, invite, now);
      warning = verdict.warning;
    },
  });
  return { entry, warning };
}

export function candidateOf(spelling: string): Candidate {
  return { name: foldName(spelling), ...skeletonsOf(spelling) };
}

function newCandidateOf(spelling: string): Candidate {
  const candidate = candidateOf(spelling);
  checkAssigned(spelling);
  return candidate;
}

async function checkRightToProvision(
  context: Context,
  source: string,
  { name, captcha, inviteToken }: ProvisionRequest,
): Promise<{ challenge?: SpentChallenge; token?: string }> {
  if (inviteToken) return { token: await checkToken(context, inviteToken) };
  // A hosted CAPTCHA is spent by verifying it, so first see that the name is to be had.
  const { refusal } = await checkName(context, name);
  if (refusal) throw refusal;
  checkOpenToAll(context);
  if (!captcha) {
    throw new DensysError(
      "captcha_failed",
      "provisioning needs a CAPTCHA answer or an invite token; call GetChallenge, or open /prov.html",
    );
  }
  return { challenge: await context.captcha.verify(captcha, source, context.now()) };
}

function judge(
  spelling: string,
  { blocked, taken, blockedLookAlikes, lookAlikes, hasMoreLookAlikes }: Obstacles,
): { refusal?: Refusal; warning?: string } {
  const refuse = (reason: Refusal["reason"], fault: string): { refusal: Refusal } => ({
    refusal: new DensysError(reason, `the name ${quote(spelling)} ${fault}; choose another`),
  });
  if (blocked) return refuse("name_blocked", "is blocked by the operator");
  if (taken) return refuse("name_taken", "is taken");
  const clashes = (other: string): boolean => !mayCoexist(spelling, other);
  const resembles = (other: string): string => `looks like the existing name ${quote(other)}`;
  const rival = lookAlikes.find(clashes);
  if (rival !== undefined) return refuse("look_alike", resembles(rival));
  if (blockedLookAlikes.some(clashes))
    return refuse("look_alike", "looks like a name that the operator has blocked");
  // Among those that were not read, one may clash. For ASCII, any that could has been read.
  if (hasMoreLookAlikes && !isAscii(spelling))
    return refuse("look_alike", "looks like too many existing names");
  const [lookAlike] = lookAlikes;
  if (lookAlike === undefined) return {};
  return { warning: `${quote(spelling)} ${resembles(lookAlike)}, so people may mix them up` };
}
