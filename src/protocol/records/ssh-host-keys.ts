// A device's ssh host keys, as lines after the address in `gua`:
//
//   ssh-host-key ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAI…
//
// The first word tells them from any other key that an owner may keep there.

import { base64 } from "@scure/base";
import { concatBytes, equalBytes, toBytes } from "../base/bytes.js";

const LABEL = "ssh-host-key";

/** Best first. */
export const SSH_KEY_TYPES = [
  "ssh-ed25519",
  "ecdsa-sha2-nistp256",
  "ecdsa-sha2-nistp384",
  "ecdsa-sha2-nistp521",
  "ssh-rsa",
] as const;

export interface SshHostKey {
  type: (typeof SSH_KEY_TYPES)[number];
  /** The key in ssh's wire format, which is what fingerprints and SSHFP records hash. */
  blob: Uint8Array;
}

const LENGTH_BYTES = 4;
const LABELLED = new RegExp(`^${LABEL}[ \\t]+`);

/** Reads `TYPE BASE64 [COMMENT]`, as in a `.pub` file. */
export function parseSshKey(text: string): SshHostKey | undefined {
  const [word, encoded = ""] = text.trim().split(/\s+/);
  const type = SSH_KEY_TYPES.find((known) => known === word);
  if (!type) return undefined;
  try {
    const blob = base64.decode(encoded);
    const start = concatBytes(Uint8Array.of(0, 0, 0, type.length), toBytes(type));
    const isWhole = blob.length > start.length + LENGTH_BYTES;
    return isWhole && equalBytes(blob.subarray(0, start.length), start)
      ? { type, blob }
      : undefined;
  } catch {
    return undefined;
  }
}

export function formatSshKey({ type, blob }: SshHostKey): string {
  return `${type} ${base64.encode(blob)}`;
}

/** The distinct host keys in a `gua` file. A line that is malformed, or of another type, is skipped. */
export function sshHostKeysOf(gua: Uint8Array): SshHostKey[] {
  const keys = linesOf(gua)
    .filter((line) => LABELLED.test(line))
    .flatMap((line) => parseSshKey(line.replace(LABELLED, "")) ?? []);
  return [...new Map(keys.map((key) => [formatSshKey(key), key])).values()];
}

/** The file with these keys in place of its host key lines. Every other line keeps its bytes. */
export function withSshHostKeys(gua: Uint8Array, keys: SshHostKey[]): Uint8Array {
  const lines = linesOf(gua);
  const first = lines.findIndex((line) => LABELLED.test(line));
  const others = lines.filter((line) => !LABELLED.test(line));
  const before = others.slice(0, first < 0 ? undefined : first).join("");
  const after = first < 0 ? "" : others.slice(first).join("");
  const added = keys.map((key) => `${LABEL} ${formatSshKey(key)}\n`).join("");
  const text = `${before}${added && !before.endsWith("\n") ? "\n" : ""}${added}${after}`;
  return Uint8Array.from(text, (character) => character.charCodeAt(0));
}

/** With their line ends, and one character for each byte, since the text may be in any encoding. */
function linesOf(gua: Uint8Array): string[] {
  return Array.from(gua, (byte) => String.fromCharCode(byte))
    .join("")
    .split(/(?<=\n)/);
}
