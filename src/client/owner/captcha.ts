import { base64 } from "@scure/base";
import { solveChallenge } from "altcha-lib";
import { deriveKey } from "altcha-lib/algorithms/web/pbkdf2";
import type { Challenge } from "altcha-lib/types";
import type { AltchaChallenge } from "../../../gen/densys/v1/phonebook_pb.js";
import { toBytes } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { CHALLENGE_LIFETIME_MS } from "../../protocol/base/limits.js";

/** Solves the proof of work and returns the answer for Provision. Progress runs from 0 to 1. */
export async function solveAltcha(
  { json, maxAttempts }: Pick<AltchaChallenge, "json" | "maxAttempts">,
  onProgress?: (fraction: number) => void,
): Promise<string> {
  if (!globalThis.crypto?.subtle) {
    throw new DensysError(
      "captcha_failed",
      "browsers solve the CAPTCHA only over https or on localhost",
    );
  }
  const challenge: Challenge = JSON.parse(json);
  const controller = new AbortController();
  let attempts = 0;
  const solution = await solveChallenge({
    challenge,
    controller,
    timeout: CHALLENGE_LIFETIME_MS,
    deriveKey(...input) {
      onProgress?.(attempts / maxAttempts);
      if (++attempts >= maxAttempts) controller.abort();
      return deriveKey(...input);
    },
  });
  if (!solution) {
    throw new DensysError("captcha_failed", "the CAPTCHA was not solved in time; try again");
  }
  onProgress?.(1);
  return base64.encode(toBytes(JSON.stringify({ challenge, solution })));
}
