// client/messages/ encrypts and signs messages with a name's keys, in formats that other tools
// read. It touches neither disk nor network, and throws on whatever fails authentication. This file
// is libsodium's sealed box (PyNaCl's SealedBox): a one-time X25519 key, then the message under
// XSalsa20-Poly1305.

import { hsalsa, xsalsa20poly1305 } from "@noble/ciphers/salsa.js";
import { u8, u32 } from "@noble/ciphers/utils.js";
import { ed25519, x25519 } from "@noble/curves/ed25519.js";
import { blake2b } from "@noble/hashes/blake2.js";
import { concatBytes, toBytes } from "../../protocol/base/bytes.js";
import { checkOwnerKey, expandSeed } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import { encryptionKeyOf, ownerKeyOf } from "../../protocol/records/files.js";
import type { Resolved } from "../claims/claim.js";
import type { Identity } from "../keys/identity.js";

/** Encrypts to a resolved name or to a `key` file. The box does not say who sealed it. */
export function seal(recipient: Resolved | Uint8Array, message: string | Uint8Array): Uint8Array {
  const publicKey = sealingKeyOf("files" in recipient ? recipient.files.key.content : recipient);
  const sender = x25519.keygen();
  let key: Uint8Array;
  try {
    key = sharedKey(sender.secretKey, publicKey);
  } catch (cause) {
    throw unusable("are not a safe X25519 key", cause);
  }
  const cipher = xsalsa20poly1305(key, nonceOf(sender.publicKey, publicKey));
  return concatBytes(sender.publicKey, cipher.encrypt(toBytes(message)));
}

/** Decrypts with whichever key fits. Pass earlier identities too for boxes from before a rotation. */
export function open(recipient: Identity | Identity[], box: Uint8Array): Uint8Array {
  const senderKey = box.subarray(0, KEY_BYTES);
  for (const secret of [recipient].flat().flatMap(openingSecretsOf)) {
    try {
      const nonce = nonceOf(senderKey, x25519.getPublicKey(secret));
      return xsalsa20poly1305(sharedKey(secret, senderKey), nonce).decrypt(box.subarray(KEY_BYTES));
    } catch {
      // Sealed to another key: try the next.
    }
  }
  throw new DensysError(
    "not_verified",
    "the box does not open: it is damaged, or sealed to another key",
  );
}

/**
 * The X25519 key to encrypt to: the `key` file's encryption key, or else its converted owner key.
 */
export function sealingKeyOf(keyFile: Uint8Array): Uint8Array {
  const published = encryptionKeyOf(keyFile);
  if (published.length === KEY_BYTES) return published;
  if (published.length > 0)
    throw unusable(`are only ${published.length} of an X25519 key's ${KEY_BYTES}`);
  checkOwnerKey(ownerKeyOf(keyFile));
  return ed25519.utils.toMontgomery(keyFile);
}

/** The X25519 secrets for both of the keys that `sealingKeyOf` may have chosen. */
export function openingSecretsOf({ publicKey, seed, encryptionSecret }: Identity): Uint8Array[] {
  const converted = expandSeed(publicKey.scheme, seed).scalar;
  return encryptionSecret ? [encryptionSecret, converted] : [converted];
}

function sharedKey(secret: Uint8Array, publicKey: Uint8Array): Uint8Array {
  const key = new Uint32Array(8);
  const point = x25519.getSharedSecret(secret, publicKey);
  hsalsa(u32(toBytes("expand 32-byte k")), u32(point), new Uint32Array(4), key);
  return u8(key);
}

function nonceOf(senderKey: Uint8Array, recipientKey: Uint8Array): Uint8Array {
  return blake2b(concatBytes(senderKey, recipientKey), { dkLen: 24 });
}

function unusable(fault: string, cause?: unknown): DensysError {
  const message = `the bytes after the recipient's owner key ${fault}; ask them to publish one`;
  return new DensysError("invalid_key", message, { cause });
}
