import { createHash, createPrivateKey, createPublicKey, type KeyObject, sign } from "node:crypto";
import { dataOf, wireNameOf } from "../wire/records.js";

/** ECDSA on P-256 with SHA-256 (RFC 6605). */
export const ALGORITHM = 13;
/** A zone key that is also the one that the parent points to. */
const FLAGS = 257;
const PUBLIC_KEY_BYTES = 64;
const DS_SHA256 = 2;

/** A key of the zone, and the records that describe it. */
export class SigningKey {
  readonly tag: number;
  readonly dnskey: Buffer;
  readonly publicKey: Buffer;
  readonly #secret: KeyObject;

  constructor(pkcs8: Uint8Array) {
    this.#secret = createPrivateKey({ key: Buffer.from(pkcs8), format: "der", type: "pkcs8" });
    const spki = createPublicKey(this.#secret).export({ format: "der", type: "spki" });
    this.publicKey = spki.subarray(-PUBLIC_KEY_BYTES);
    const data = { flags: FLAGS, algorithm: ALGORITHM, key: this.publicKey };
    this.dnskey = dataOf({ type: "DNSKEY", data });
    // RFC 4034, appendix B.
    const sum = this.dnskey.reduce((total, byte, at) => total + (at % 2 ? byte : byte << 8), 0);
    this.tag = (sum + (sum >> 16)) & 0xffff;
  }

  /** What the parent of `zone` publishes to vouch for this key. */
  ds(zone: string): { keyTag: number; algorithm: number; digestType: number; digest: Buffer } {
    const digest = createHash("sha256").update(wireNameOf(zone)).update(this.dnskey).digest();
    return { keyTag: this.tag, algorithm: ALGORITHM, digestType: DS_SHA256, digest };
  }

  sign(message: Buffer): Buffer {
    return sign("sha256", message, { key: this.#secret, dsaEncoding: "ieee-p1363" });
  }
}
