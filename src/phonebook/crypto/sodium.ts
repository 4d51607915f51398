// The curve arithmetic of VRF proofs and of signature checks, done by libsodium, which is several
// times as fast as JavaScript.

import { hash } from "node:crypto";
import { numberToBytesLE } from "@noble/curves/utils.js";
import sodium from "sodium-native";
import { IDENTITY, type NativeEddsa, type Scheme } from "../../protocol/base/eddsa.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import type { Curve } from "../../protocol/log/vrf.js";

export const SODIUM: Curve = {
  clearCofactor(point) {
    const multiple = Buffer.from(point);
    try {
      // Its multiplication refuses points outside the main subgroup; its addition takes any.
      for (let doubling = 0; doubling < 3; doubling++) {
        sodium.crypto_core_ed25519_add(multiple, multiple, multiple);
      }
      return multiple;
    } catch {
      return undefined;
    }
  },

  multiply(scalar, point) {
    const product = Buffer.allocUnsafe(KEY_BYTES);
    const factor = Buffer.from(numberToBytesLE(scalar, KEY_BYTES));
    if (point) sodium.crypto_scalarmult_ed25519_noclamp(product, factor, point as Buffer);
    else sodium.crypto_scalarmult_ed25519_base_noclamp(product, factor);
    return product;
  },
};

const HASH_NAMES: Record<Scheme, string> = { ed25519: "sha512", "eddsa-blake2b": "blake2b512" };

/** libsodium verifies with SHA-512 only, but its point operations serve any hash. */
export const SODIUM_EDDSA: NativeEddsa = {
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
