import { concatBytes, fromHex, toBytes, toHex } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import { formatSshKey } from "../../protocol/records/ssh-host-keys.js";
import type { Resolved } from "../claims/claim.js";
import { ageRecipient } from "./age.js";
import { base64Lines, boundary } from "./armor-text.js";

export const KEY_FORMATS = ["age", "ssh", "pem", "hex"] as const;
export type KeyFormat = (typeof KEY_FORMATS)[number];

/** In hex, the DER bytes that precede an Ed25519 key in a SubjectPublicKeyInfo (RFC 8410). */
const SPKI_START = "302a300506032b6570032100";
const SSH_TYPE = "ssh-ed25519";

/** A name's public key for another tool: the encryption key for age, or else the signing key. */
export function formatPublicKey({ name, owner, files }: Resolved, format: KeyFormat): string {
  if (format === "age") return ageRecipient(files.key.content);
  if (format === "hex") return toHex(owner.key);
  if (owner.scheme !== "ed25519") {
    throw new DensysError(
      "invalid_key",
      `${quote(name)} has an ${owner.scheme} key, and tools that read the ${format} format would take it for Ed25519 and reject its signatures; use hex, or ask the owner to rotate to ed25519`,
    );
  }
  if (format === "pem") {
    const body = base64Lines(concatBytes(fromHex(SPKI_START), owner.key));
    return `${boundary("BEGIN", "PUBLIC KEY")}${body}${boundary("END", "PUBLIC KEY")}`.trimEnd();
  }
  const blob = concatBytes(
    Uint8Array.of(0, 0, 0, SSH_TYPE.length),
    toBytes(SSH_TYPE),
    Uint8Array.of(0, 0, 0, KEY_BYTES),
    owner.key,
  );
  return `${formatSshKey({ type: SSH_TYPE, blob })} ${name}`;
}
