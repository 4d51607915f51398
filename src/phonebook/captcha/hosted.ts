import { hash } from "node:crypto";
import { unavailable } from "../../protocol/errors.js";
import { CHALLENGE_LIFETIME_MS } from "../../protocol/limits.js";
import { type Captcha, captchaFailed, type HostedProvider } from "./captcha.js";

const VERIFY_URLS: Record<HostedProvider, string> = {
  turnstile: "https://challenges.cloudflare.com/turnstile/v0/siteverify",
  hcaptcha: "https://api.hcaptcha.com/siteverify",
};
const TIMEOUT_MS = 5000;

export interface HostedCaptchaOptions {
  provider: HostedProvider;
  siteKey: string;
  secret: string;
  verifyUrl: string | undefined;
}

interface Verdict {
  success?: unknown;
  "error-codes"?: unknown;
}

/** Turnstile and hCaptcha share one verification API. Anything but a clear yes is a no. */
export function hostedCaptcha(options: HostedCaptchaOptions): Captcha {
  const { provider, siteKey, secret } = options;
  return {
    challenge: async () => ({ provider, siteKey }),

    async verify(answer, source, now) {
      const form = new URLSearchParams({ secret, response: answer, remoteip: source });
      // Without this, hCaptcha accepts a token from any site of the same account.
      if (provider === "hcaptcha") form.set("sitekey", siteKey);
      const success = await ask(options.verifyUrl ?? VERIFY_URLS[provider], form).catch((cause) => {
        throw unavailable(`the CAPTCHA cannot be verified with ${provider}`, cause);
      });
      if (!success) throw captchaFailed(`was turned down by ${provider}`);
      return {
        id: hash("sha256", answer),
        expiresAt: new Date(now.getTime() + CHALLENGE_LIFETIME_MS),
      };
    },
  };
}

async function ask(url: string, body: URLSearchParams): Promise<boolean> {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(url, { method: "POST", body, signal, redirect: "error" });
  const verdict: Verdict = await response.json();
  if (verdict.success === true && response.ok) return true;
  // A wrong secret is the operator's to mend; solving again would not help the user.
  const codes = String(verdict["error-codes"] ?? "");
  if (verdict.success !== false || response.status >= 500 || /secret|internal/.test(codes)) {
    throw new Error(`siteverify answered ${response.status} ${codes}`);
  }
  return false;
}
