import { sha256 } from "@noble/hashes/sha2.js";
import { base32crockford } from "@scure/base";
import { concatBytes, toBytes } from "../base/bytes.js";
import type { Scheme } from "../base/eddsa.js";
import { encryptionKeyOf, ownerKeyOf } from "../records/files.js";
import { WIRE_SCHEMES } from "../records/wire.js";

const PREFIX = toBytes("densys.v1 key fingerprint\n");
/** 150 bits, which leaves 120 against someone who would settle for any of a billion names. */
const CHARACTERS = 30;

/** Stands for the signing key and the encryption key together. docs/security.md has the layout. */
export function keyFingerprint(scheme: Scheme, keyFile: Uint8Array): string {
  const keys = concatBytes(ownerKeyOf(keyFile), encryptionKeyOf(keyFile));
  const digest = sha256(concatBytes(PREFIX, Uint8Array.of(WIRE_SCHEMES[scheme]), keys));
  return grouped(base32crockford.encode(digest).slice(0, CHARACTERS).toLowerCase());
}

/** The usual spelling of a fingerprint that a person has typed, if it is a whole one. */
export function readFingerprint(text: string): string | undefined {
  const characters = text
    .toLowerCase()
    .replace(/[\s\p{Pd}]/gu, "")
    .replace(/[il]/g, "1")
    .replaceAll("o", "0");
  const isWhole = characters.length === CHARACTERS && /^[0-9a-tv-z]+$/.test(characters);
  return isWhole ? grouped(characters) : undefined;
}

function grouped(characters: string): string {
  return characters.replace(/.{5}(?!$)/g, "$&-");
}
