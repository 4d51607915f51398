import { hash } from "node:crypto";
import { domainToASCII } from "node:url";
import { unavailable } from "../../protocol/base/errors.js";
import { CHALLENGE_LIFETIME_MS } from "../../protocol/base/limits.js";
import { CAPTCHA_ACTION } from "../../protocol/records/wire.js";
import { type Captcha, captchaFailed, type HostedProvider } from "./captcha.js";

const VERIFY_URLS: Record<HostedProvider, string> = {
  turnstile: "https://challenges.cloudflare.com/turnstile/v0/siteverify",
  hcaptcha: "https://api.hcaptcha.com/siteverify",
};
const TIMEOUT_MS = 5000;
const MAX_TURNSTILE_TOKEN_LENGTH = 2048;

/** The error codes that solving again can mend. Any other is the operator's or the provider's. */
const TOKEN_FAULTS = new Set([
  "missing-input-response",
  "invalid-input-response",
  "timeout-or-duplicate",
  "expired-input-response",
  "already-seen-response",
  "invalid-or-already-seen-response",
]);

export interface HostedCaptchaOptions {
  provider: HostedProvider;
  siteKey: string;
  secret: string;
  verifyUrl: string | undefined;
  /** Where a token may have been solved. Without a list, anywhere that the provider allows. */
  hostnames: string[] | undefined;
}

interface Verdict {
  success?: unknown;
  "error-codes"?: unknown;
  action?: unknown;
  hostname?: unknown;
}

/** Turnstile and hCaptcha share one verification API. Anything but a clear yes is a no. */
export function hostedCaptcha(options: HostedCaptchaOptions): Captcha {
  const { provider, siteKey, secret } = options;
  return {
    challenge: async () => ({ provider, siteKey }),

    async verify(answer, source, now) {
      // Turnstile could call this a bad request, which would pass for the operator's fault.
      if (provider === "turnstile" && answer.length > MAX_TURNSTILE_TOKEN_LENGTH) {
        throw captchaFailed("is too long");
      }
      const form = new URLSearchParams({ secret, response: answer, remoteip: source });
      // Without this, hCaptcha accepts a token from any site of the same account.
      if (provider === "hcaptcha") form.set("sitekey", siteKey);
      const verdict = await ask(options.verifyUrl ?? VERIFY_URLS[provider], form).catch((cause) => {
        throw unavailable(`the CAPTCHA cannot be verified with ${provider}`, cause);
      });
      if (!verdict.success) throw captchaFailed(`was turned down by ${provider}`);
      checkOrigin(verdict, options);
      return {
        id: hash("sha256", answer),
        expiresAt: new Date(now.getTime() + CHALLENGE_LIFETIME_MS),
      };
    },
  };
}

/** One site key may serve many forms and hosts. hCaptcha's tokens name no action, nor need Turnstile's. */
function checkOrigin(
  { action, hostname }: Verdict,
  { provider, hostnames }: HostedCaptchaOptions,
): void {
  if (action && action !== CAPTCHA_ACTION) throw captchaFailed("was made for another form");
  if (!hostnames) return;
  // hCaptcha's answer when it is busy.
  if (hostname === "not-provided") {
    throw unavailable(`${provider} did not say where the CAPTCHA was solved`);
  }
  const host = typeof hostname === "string" ? domainToASCII(hostname.replace(/\.$/, "")) : "";
  if (!hostnames.includes(host)) throw captchaFailed("was made on another site");
}

/** Returns a verdict on the token. Its errors are logged, so they quote neither URL nor body. */
async function ask(url: string, body: URLSearchParams): Promise<Verdict> {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(url, { method: "POST", body, signal, redirect: "manual" }).catch(
    (error) => {
      throw new Error(`siteverify cannot be reached: ${error.cause?.code ?? error.name}`);
    },
  );
  const verdict: Verdict = (await response.json().catch(() => undefined)) ?? {};
  if (verdict.success === true && response.ok) return verdict;
  const codes = [verdict["error-codes"] ?? []].flat().map(String);
  const isAboutToken = response.ok || (response.status === 400 && codes.length > 0);
  if (verdict.success === false && isAboutToken && codes.every((code) => TOKEN_FAULTS.has(code))) {
    return verdict;
  }
  const named = codes.filter((code) => /^[a-z_-]{1,50}$/.test(code)).join(", ");
  const advice = /secret|key|widget|dummy/.test(named)
    ? "; check DENSYS_CAPTCHA_SITE_KEY and DENSYS_CAPTCHA_SECRET"
    : "";
  throw new Error(`siteverify answered ${response.status} ${named || "with no verdict"}${advice}`);
}
