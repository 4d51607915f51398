import { randomInt } from "node:crypto";
import { createChallenge, verifySolution } from "altcha-lib";
import { deriveKey } from "altcha-lib/algorithms/pbkdf2";
import type { Payload } from "altcha-lib/types";
import { CHALLENGE_LIFETIME_MS } from "../../protocol/base/limits.js";
import { type Captcha, captchaFailed } from "./captcha.js";

const ITERATIONS_PER_ATTEMPT = 10_000;

/** A self-hosted proof of work that takes `cost` attempts on average. */
export function altchaCaptcha(secret: string, cost: number): Captcha {
  // With the second secret, checking an answer takes an HMAC and not an attempt.
  const keys = { deriveKey, hmacSignatureSecret: secret, hmacKeySignatureSecret: `${secret}:key` };
  const maxAttempts = 2 * cost;
  return {
    async challenge(now) {
      const challenge = await createChallenge({
        ...keys,
        algorithm: "PBKDF2/SHA-256",
        cost: ITERATIONS_PER_ATTEMPT,
        counter: randomInt(maxAttempts),
        expiresAt: new Date(now.getTime() + CHALLENGE_LIFETIME_MS),
      });
      return { provider: "altcha", json: JSON.stringify(challenge), maxAttempts };
    },

    async verify(answer, _source, now) {
      const { challenge, solution } = parseAnswer(answer);
      const expiresAt = new Date(Number(challenge.parameters.expiresAt) * 1000);
      if (expiresAt <= now) throw captchaFailed("has expired");
      const result = await verifySolution({ ...keys, challenge, solution }).catch(() => undefined);
      if (!result?.verified) throw captchaFailed("is wrong");
      return { id: challenge.parameters.nonce, expiresAt };
    },
  };
}

function parseAnswer(answer: string): Payload {
  try {
    const payload: Payload = JSON.parse(Buffer.from(answer, "base64").toString());
    if (typeof payload.challenge.parameters.expiresAt === "number") return payload;
  } catch {
    // Reported below, like any other shape that is not an answer.
  }
  throw captchaFailed("is not an ALTCHA payload");
}
