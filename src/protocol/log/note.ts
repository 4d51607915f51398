// A signed note (c2sp.org/signed-note) is text, an empty line, and a line for each signature:
//
//     some text that ends in a line feed
//
//     — <the key's name> <base64 of the 4-byte key id and the signature>
//
// A verifier key is written <name>+<key id in hex>+<base64 of a type byte and the public key>.
// Readers pass over the signatures of keys that they do not know.

import { sha256 } from "@noble/hashes/sha2.js";
import { base64 } from "@scure/base";
import { concatBytes, equalBytes, fromHex, NO_BYTES, toBytes, toHex } from "../base/bytes.js";
import { createSignature, isOwnerKey, publicKeyOf, verifySignature } from "../base/eddsa.js";
import { quote } from "../base/text.js";
import { FieldReader, LogFault, uint64, withLength } from "./fields.js";

/** Room for 32 witnesses whose signatures are of a post-quantum size. */
export const MAX_NOTE_LENGTH = 131_072;
const MAX_SIGNATURES = 100;
const KEY_ID_BYTES = 4;

/** A log signs the text itself. A witness cosigns it with the time (c2sp.org/tlog-cosignature). */
const KEY_TYPES = { log: 0x01, witness: 0x04 } as const;
export type KeyRole = keyof typeof KEY_TYPES;
/** A witness's other type, which densys verifies and does not sign with. */
const ML_DSA_44 = { type: 0x06, keyBytes: 1312, signatureBytes: 2420 };
const MAX_ML_DSA_NAME_BYTES = 255;

let mlDsa: typeof import("@noble/post-quantum/ml-dsa.js").ml_dsa44 | undefined;

const KEY_NAME = /^[^\s\p{Cc}+]+$/u;

export interface VerifierKey {
  role: KeyRole;
  name: string;
  key: Uint8Array;
  /** Only for a witness whose key is not Ed25519. An unknown type may derive its id in any way. */
  other?: { type: number; id: string };
}

export interface NoteSigner extends VerifierKey {
  seed: Uint8Array;
}

export interface NoteSignature {
  name: string;
  keyId: string;
  signature: Uint8Array;
}

export interface Note {
  text: string;
  signatures: NoteSignature[];
}

export function noteSigner(role: KeyRole, name: string, seed: Uint8Array): NoteSigner {
  if (KEY_NAME.test(name)) return { role, name, seed, key: publicKeyOf("ed25519", seed) };
  throw new LogFault(`${quote(name)} cannot name a key; use no spaces and no "+"`);
}

/** Eight hex digits. */
export function keyIdOf(key: VerifierKey): string {
  if (key.other && !isKnownType(key)) return key.other.id;
  return toHex(sha256(concatBytes(toBytes(`${key.name}\n`), typed(key))).subarray(0, KEY_ID_BYTES));
}

export function formatVerifierKey(key: VerifierKey): string {
  return `${key.name}+${keyIdOf(key)}+${base64.encode(typed(key))}`;
}

export function parseVerifierKey(role: KeyRole, text: string): VerifierKey {
  const [, name = "", keyId = "", encoded = ""] = /^([^+]*)\+([^+]*)\+(.*)$/.exec(text) ?? [];
  const bytes = decodeBase64(encoded);
  const unusable = (fault: string): LogFault => new LogFault(`the key ${quote(text)} ${fault}`);
  if (!KEY_NAME.test(name) || !bytes) throw unusable("is not written as NAME+ID+BASE64");
  const [type = KEY_TYPES[role], id] = [bytes[0], keyId.toLowerCase()];
  const key: VerifierKey = { role, name, key: bytes.subarray(1) };
  if (role === "witness" && type !== KEY_TYPES.witness && type !== KEY_TYPES.log) {
    key.other = { type, id };
    if (type === ML_DSA_44.type && key.key.length !== ML_DSA_44.keyBytes)
      throw unusable(`is not an ML-DSA-44 key (type ${type}) of ${ML_DSA_44.keyBytes} bytes`);
  } else if (type !== KEY_TYPES[role] || !isOwnerKey(key.key)) {
    throw unusable(`is not the Ed25519 key of a ${role} (type ${KEY_TYPES[role]})`);
  }
  if (!/^[0-9a-f]{8}$/.test(id) || keyIdOf(key) !== id)
    throw unusable("has the wrong id; copy it again");
  return key;
}

/** The signatures of any other key are passed over. */
export function isKnownType({ other }: VerifierKey): boolean {
  return !other || other.type === ML_DSA_44.type;
}

/** Call it before `signatureBy` with a witness's key. Few policies need the code that it loads. */
export async function loadVerifiers(keys: VerifierKey[]): Promise<void> {
  if (keys.some(({ other }) => other?.type === ML_DSA_44.type))
    mlDsa ??= (await import("@noble/post-quantum/ml-dsa.js")).ml_dsa44;
}

export function sameVerifierKey(a: VerifierKey, b: VerifierKey): boolean {
  return a.role === b.role && a.name === b.name && equalBytes(typed(a), typed(b));
}

export function formatNote({ text, signatures }: Note): string {
  return `${text}\n${formatSignatures(signatures)}`;
}

export function parseNote(note: string): Note {
  if (note.length > MAX_NOTE_LENGTH) throw new LogFault("the signed note is too long");
  const split = note.lastIndexOf("\n\n");
  // biome-ignore lint/suspicious/noControlCharactersInRegex: they are what a note may not hold
  if (split < 0 || /[\0-\x09\x0b-\x1f]/.test(note) || !note.isWellFormed()) {
    throw new LogFault("the signed note is not text, an empty line and signatures");
  }
  return { text: note.slice(0, split + 1), signatures: parseSignatures(note.slice(split + 2)) };
}

export function formatSignatures(signatures: NoteSignature[]): string {
  return signatures
    .map(
      ({ name, keyId, signature }) =>
        `— ${name} ${base64.encode(concatBytes(fromHex(keyId), signature))}\n`,
    )
    .join("");
}

/** The lines that end a note, and that a witness answers with. */
export function parseSignatures(lines: string): NoteSignature[] {
  const each = lines.split("\n");
  if (each.pop() !== "" || each.length === 0 || each.length > MAX_SIGNATURES) {
    throw new LogFault(
      `the signed note does not end in 1 to ${MAX_SIGNATURES} whole signature lines`,
    );
  }
  return each.map((line) => {
    const [, name = "", encoded = ""] = /^— (\S+) (\S+)$/.exec(line) ?? [];
    const bytes = decodeBase64(encoded);
    if (!KEY_NAME.test(name) || !bytes || bytes.length <= KEY_ID_BYTES) {
      throw new LogFault("the signed note has a malformed signature line");
    }
    const keyId = toHex(bytes.subarray(0, KEY_ID_BYTES));
    return { name, keyId, signature: bytes.subarray(KEY_ID_BYTES) };
  });
}

/** `now` goes into a witness's signature only. */
export function signNote(signer: NoteSigner, text: string, now: Date): NoteSignature {
  const time = signer.role === "witness" ? uint64(Math.floor(now.getTime() / 1000)) : NO_BYTES;
  const signature = createSignature("ed25519", signer.seed, signedMessage(signer, text, time));
  return { name: signer.name, keyId: keyIdOf(signer), signature: concatBytes(time, signature) };
}

/** The note's signature by `key`, if it has one. Any that claims the key and is false is a fault. */
export function signatureBy(
  key: VerifierKey,
  { text, signatures }: Note,
): NoteSignature | undefined {
  if (!isKnownType(key)) return undefined;
  const keyId = keyIdOf(key);
  const found = signatures.filter((line) => line.name === key.name && line.keyId === keyId);
  if (found.every(({ signature }) => isTrue(key, text, signature))) return found[0];
  throw new LogFault(`the signature of the ${key.role} ${quote(key.name)} is false`);
}

export function decodeBase64(text: string): Uint8Array | undefined {
  try {
    return base64.decode(text);
  } catch {
    return undefined;
  }
}

function isTrue(key: VerifierKey, text: string, signed: Uint8Array): boolean {
  const time = signed.subarray(0, key.role === "witness" ? 8 : 0);
  const signature = signed.subarray(time.length);
  if (!key.other) {
    const publicKey = { scheme: "ed25519", key: key.key } as const;
    return verifySignature(publicKey, signedMessage(key, text, time), signature);
  }
  if (!mlDsa) throw new Error("loadVerifiers has not been called for an ML-DSA-44 key");
  const message = subtreeMessage(key, text, time);
  const isWhole = message && signature.length === ML_DSA_44.signatureBytes;
  return !!isWhole && mlDsa.verify(signature, message, key.key);
}

/** ML-DSA-44 cosigns a checkpoint as the subtree from 0 to its size. Other texts have no message. */
function subtreeMessage(key: VerifierKey, text: string, time: Uint8Array): Uint8Array | undefined {
  const [, origin = "", size, encoded = ""] = /^([^\n]+)\n(\d+)\n([^\n]+)\n/.exec(text) ?? [];
  const [cosigner, log, root] = [toBytes(key.name), toBytes(origin), decodeBase64(encoded)];
  if (!size || !root || !Number.isSafeInteger(Number(size))) return undefined;
  if (Math.max(cosigner.length, log.length) > MAX_ML_DSA_NAME_BYTES) return undefined;
  return concatBytes(
    toBytes("subtree/v1\n\0"),
    withLength(cosigner, 1),
    time,
    withLength(log, 1),
    uint64(0),
    uint64(Number(size)),
    root,
  );
}

function signedMessage({ role }: VerifierKey, text: string, time: Uint8Array): Uint8Array {
  if (role === "log") return toBytes(text);
  const seconds = new FieldReader(time, "a cosignature").number(8);
  return toBytes(`cosignature/v1\ntime ${seconds}\n${text}`);
}

function typed({ role, key, other }: VerifierKey): Uint8Array {
  return concatBytes(Uint8Array.of(other?.type ?? KEY_TYPES[role]), key);
}
