import sodium from "sodium-native";
import {
  type PublicKey,
  SCHEMES,
  type Scheme,
  verifySignature,
} from "../../protocol/base/eddsa.js";
import { KEY_BYTES, SIGNATURE_BYTES } from "../../protocol/base/limits.js";
import { SODIUM_EDDSA } from "./sodium.js";

const TAGS = SCHEMES.map((_, index) => Uint8Array.of(index));
const KEY_START = 1;
const SIGNATURE_START = KEY_START + KEY_BYTES;
const MESSAGE_START = SIGNATURE_START + SIGNATURE_BYTES;

/** One buffer goes to another thread much faster than an object does. */
export function packCheck(
  { scheme, key }: PublicKey,
  message: Uint8Array,
  signature: Uint8Array,
): Uint8Array {
  return Buffer.concat([TAGS[SCHEMES.indexOf(scheme)] as Uint8Array, key, signature, message]);
}

/** The verdict on each of `packCheck`'s results. Runs on either thread. */
export default function verifyAll(checks: Uint8Array[]): boolean[] {
  return (checks as Buffer[]).map((check) => {
    const scheme = SCHEMES[check[0] as number] as Scheme;
    const key = check.subarray(KEY_START, SIGNATURE_START);
    const signature = check.subarray(SIGNATURE_START, MESSAGE_START);
    const message = check.subarray(MESSAGE_START);
    return scheme === "ed25519"
      ? sodium.crypto_sign_verify_detached(signature, message, key)
      : verifySignature({ scheme, key }, message, signature, SODIUM_EDDSA);
  });
}
