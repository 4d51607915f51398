// client/keys/ holds a name's secrets in memory, and reads and writes them as text: identities
// (here), exports, recovery phrases and gpg's secret keys. It touches neither disk nor network, and
// no error message quotes a secret.

import { x25519 } from "@noble/curves/ed25519.js";
import { randomBytes } from "@noble/hashes/utils.js";
import { concatBytes, fromHex, toHex } from "../../protocol/base/bytes.js";
import { type PublicKey, publicKeyOf, SCHEMES, type Scheme } from "../../protocol/base/eddsa.js";
import { DensysError } from "../../protocol/base/errors.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";

const FORMAT = "densys-key-1";

export interface Secrets {
  /** The signing key: 32 bytes, as PyNaCl's `SigningKey.encode()` gives them. */
  seed: Uint8Array;
  scheme?: Scheme;
  /** A separate X25519 key: 32 bytes, as PyNaCl's `PrivateKey.encode()` gives them. */
  encryptionSecret?: Uint8Array;
}

/**
 * The secret keys behind a name. They are private fields, so logging one shows only its public key.
 */
export class Identity {
  readonly publicKey: PublicKey;
  readonly #seed: Uint8Array;
  readonly #encryptionSecret: Uint8Array | undefined;

  constructor({ seed, scheme = "ed25519", encryptionSecret }: Secrets) {
    if (!SCHEMES.includes(scheme)) throw invalid(`the scheme must be ${SCHEMES.join(" or ")}`);
    this.#seed = copySecret(seed);
    this.#encryptionSecret = encryptionSecret && copySecret(encryptionSecret);
    this.publicKey = { scheme, key: publicKeyOf(scheme, seed) };
  }

  /** A new signing key and an unrelated encryption key. */
  static generate(scheme?: Scheme): Identity {
    return new Identity({ scheme, seed: randomBytes(KEY_BYTES) }).withEncryptionKey();
  }

  /** Reads what `export` wrote. */
  static parse(text: string): Identity {
    let saved: Record<string, string>;
    try {
      saved = { ...JSON.parse(text) };
    } catch {
      // JSON.parse's error message would quote the secret, so it is not passed on.
      throw invalid("the key file is not JSON; it may have been cut off");
    }
    if (saved.format !== FORMAT) throw invalid(`the key file's format is not ${FORMAT}`);
    const secret = (field: string): Uint8Array => {
      if (/^[0-9a-f]{64}$/i.test(saved[field] ?? "")) return fromHex(saved[field] as string);
      throw invalid(`the key file is damaged: ${field} is not 64 hex digits`);
    };
    const identity = new Identity({
      scheme: saved.scheme as Scheme,
      seed: secret("seed"),
      encryptionSecret: "encryptionSecret" in saved ? secret("encryptionSecret") : undefined,
    });
    if (toHex(identity.publicKey.key) === toHex(secret("publicKey"))) return identity;
    throw invalid("the key file is damaged: its seed does not give its public key");
  }

  get seed(): Uint8Array {
    return this.#seed;
  }

  get encryptionSecret(): Uint8Array | undefined {
    return this.#encryptionSecret;
  }

  /** The public `key` file: the owner key, then the encryption key if there is one. */
  get keyFile(): Uint8Array {
    const { key } = this.publicKey;
    return this.#encryptionSecret
      ? concatBytes(key, x25519.getPublicKey(this.#encryptionSecret))
      : key;
  }

  /** The same signing key with a new encryption key. */
  withEncryptionKey(): Identity {
    const { scheme } = this.publicKey;
    return new Identity({ scheme, seed: this.#seed, encryptionSecret: randomBytes(KEY_BYTES) });
  }

  /** The secrets as JSON text, unencrypted. `densys import` reads it. */
  export(): string {
    const saved = {
      format: FORMAT,
      scheme: this.publicKey.scheme,
      publicKey: toHex(this.publicKey.key),
      seed: toHex(this.#seed),
      encryptionSecret: this.#encryptionSecret && toHex(this.#encryptionSecret),
    };
    return `${JSON.stringify(saved, null, 2)}\n`;
  }
}

function copySecret(secret: Uint8Array): Uint8Array {
  if (secret.length === KEY_BYTES) return Uint8Array.from(secret);
  throw invalid(`a secret key has ${KEY_BYTES} bytes, and this one has ${secret.length}`);
}

function invalid(message: string): DensysError {
  return new DensysError("invalid_key", message);
}
