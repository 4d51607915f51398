import sodium from "sodium-native";
import { KEY_BYTES, SIGNATURE_BYTES } from "../../protocol/limits.js";

const MESSAGE_START = KEY_BYTES + SIGNATURE_BYTES;

/** libsodium's verdict on each `key ‖ signature ‖ message`. Runs on either thread. */
export default function verifyAll(checks: Uint8Array[]): boolean[] {
  return (checks as Buffer[]).map((check) =>
    sodium.crypto_sign_verify_detached(
      check.subarray(KEY_BYTES, MESSAGE_START),
      check.subarray(MESSAGE_START),
      check.subarray(0, KEY_BYTES),
    ),
  );
}
