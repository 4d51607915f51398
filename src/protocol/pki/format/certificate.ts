// format/ reads and writes OpenPGP's bytes (RFC 9580): armour, packets, keys and signature fields.
// It verifies no signature, so nothing that it returns is yet to be trusted.

import { sha1 } from "@noble/hashes/legacy.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { concatBytes, equalBytes, fromHex, toHex } from "../../base/bytes.js";
import { DensysError, type Refusal } from "../../base/errors.js";
import { KEY_BYTES } from "../../base/limits.js";
import { layoutOf } from "./layout.js";
import { type Packet, Tag } from "./packets.js";

/** An OpenPGP public key with an Ed25519 primary key. Its signatures are not yet verified. */
export interface Certificate {
  version: 4 | 6;
  ownerKey: Uint8Array;
  /** Upper-case hex, as gpg shows it. */
  fingerprint: string;
  createdAt: Date;
  primary: Packet;
  /** The packets after the primary one. */
  packets: Packet[];
}

/** What stands between the creation time and the 32 key bytes, in each way of writing Ed25519. */
const ED25519_HEADERS: Record<number, Uint8Array[]> = {
  4: [fromHex("16092b06010401da470f01010740"), fromHex("1b")],
  6: [fromHex("1b00000020")],
};

/** Reads the key that starts a binary pki file. */
export function readCertificate(file: Uint8Array): Certificate {
  const { key, hasSecretKey } = layoutOf(file);
  if (hasSecretKey) throw holdsSecretKey();
  const [primary, ...packets] = key;
  if (!primary) {
    throw invalidPki("does not start with a binary OpenPGP public key; make it with gpg --export");
  }
  const { body } = primary;
  const version = body[0];
  if (version !== 4 && version !== 6) {
    throw invalidPki(`has a version ${version ?? 0} key; use version 4 or 6`);
  }
  const header = body.subarray(5, -KEY_BYTES);
  if (!ED25519_HEADERS[version]?.some((known) => equalBytes(known, header))) {
    throw invalidPki("has a primary key that is not Ed25519; make one with the algorithm ed25519");
  }
  return {
    version,
    ownerKey: body.subarray(-KEY_BYTES),
    fingerprint: fingerprintOf(body),
    createdAt: new Date(new DataView(body.buffer, body.byteOffset).getUint32(1) * 1000),
    primary,
    packets,
  };
}

/** Of the body of a key or subkey packet. */
export function fingerprintOf(body: Uint8Array): string {
  const [version = 0] = body;
  return toHex((version === 6 ? sha256 : sha1)(hashedFormOfKey(body, version))).toUpperCase();
}

/** The 16 hex digits that gpg calls the long key id. */
export function keyIdOf(fingerprint: string): string {
  return fingerprint.length === 64 ? fingerprint.slice(0, 16) : fingerprint.slice(-16);
}

export function userIdsOf({ packets }: Certificate): Packet[] {
  return packets.filter(({ tag }) => tag === Tag.userId);
}

/** A key packet as fingerprints and signatures hash it (RFC 9580, section 5.2.4). */
export function hashedFormOfKey(body: Uint8Array, version: number): Uint8Array {
  const length = [body.length >> 8, body.length & 0xff];
  return concatBytes(
    Uint8Array.from(version === 6 ? [0x9b, 0, 0, ...length] : [0x99, ...length]),
    body,
  );
}

export function holdsSecretKey(): Refusal {
  return invalidPki("holds a secret key; send the output of gpg --export, and keep this private");
}

export function invalidPki(fault: string): Refusal {
  return new DensysError("invalid_content", `the pki file ${fault}`);
}
