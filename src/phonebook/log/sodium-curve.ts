import { numberToBytesLE } from "@noble/curves/utils.js";
import sodium from "sodium-native";
import { KEY_BYTES } from "../../protocol/limits.js";
import type { Curve } from "../../protocol/log/vrf.js";

/** libsodium's arithmetic, which is several times as fast as JavaScript's. */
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
