// captcha/ makes provisioning cost something, by a self-hosted proof of work or a hosted provider.
// Only a clear yes passes, and one answer provisions one name.

import { DensysError, type Refusal } from "../../protocol/base/errors.js";
import type { SpentChallenge } from "../../store/names/registry.js";

export type HostedProvider = "turnstile" | "hcaptcha";

export type Challenge =
  | { provider: "altcha"; json: string; maxAttempts: number }
  | { provider: HostedProvider; siteKey: string };

export interface Captcha {
  challenge(now: Date): Promise<Challenge>;
  /** Throws unless the answer is right. The caller records what it returns, so it counts once. */
  verify(answer: string, source: string, now: Date): Promise<SpentChallenge>;
}

export function captchaFailed(fault: string): Refusal {
  return new DensysError("captcha_failed", `the CAPTCHA answer ${fault}; solve a new challenge`);
}
