import { hash } from "node:crypto";
import sodium from "sodium-native";
import { IDENTITY, type Scheme, type Shortcut } from "../../protocol/eddsa.js";
import { KEY_BYTES } from "../../protocol/limits.js";
import { SODIUM } from "../log/sodium-curve.js";

const HASH_NAMES: Record<Scheme, string> = { ed25519: "sha512", "eddsa-blake2b": "blake2b512" };

/** libsodium verifies with SHA-512 only, but its point operations serve any hash. */
export const SODIUM_SHORTCUT: Shortcut = {
  hash: (scheme, data) => hash(HASH_NAMES[scheme], data, "buffer"),

  commitmentOf(key, challenge, response) {
    try {
      // Its multiplication throws for zero, and for any point but a canonical one of prime order.
      const subtracted = SODIUM.multiply(challenge, key);
      const whole = response === 0n ? IDENTITY : SODIUM.multiply(response);
      const commitment = Buffer.allocUnsafe(KEY_BYTES);
      sodium.crypto_core_ed25519_sub(commitment, whole as Buffer, subtracted as Buffer);
      return commitment;
    } catch {
      return undefined;
    }
  },
};
