import { dearmor } from "../protocol/pki/armor.js";
import { readCertificate } from "../protocol/pki/certificate.js";

export interface OpenPgpKey {
  /** The Ed25519 primary key, to provision a name with. */
  key: Uint8Array;
  fingerprint: string;
  /** The export without its armour, to put as `pki`. */
  content: Uint8Array;
}

/** Reads an OpenPGP public key, binary or armoured. The server checks its signatures on upload. */
export function readOpenPgpKey(file: Uint8Array): OpenPgpKey {
  const content = dearmor(file);
  const { ownerKey, fingerprint } = readCertificate(content);
  return { key: ownerKey, fingerprint, content };
}
