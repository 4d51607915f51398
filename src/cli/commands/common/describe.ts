// How results look: to a person, and as JSON, where keys are hex and contents are base64.

import type {
  FileName,
  KeyHistoryEntry,
  PublicKey,
  Resolved,
  ResolvedFile,
} from "../../../client/index.js";
import { toHex } from "../../../protocol/base/bytes.js";
import { nameArgument } from "../../../protocol/base/text.js";
import { readCertificate } from "../../../protocol/pki/format/certificate.js";
import { encryptionKeyOf, FILE_NAMES, ownerKeyOf } from "../../../protocol/records/files.js";
import { parseGua } from "../../../protocol/records/gua.js";
import { linesOf } from "../../io/terminal.js";
import { wrap } from "../../io/wrap.js";

export type Row = [label: string, value: string | undefined];

/** Aligned lines, leaving out the rows that have no value. */
export function table(rows: Row[]): string[] {
  const filled = rows.filter(([, value]) => value);
  const width = Math.max(...filled.map(([label]) => label.length));
  return filled.map(([label, value]) => `${label.padEnd(width)}  ${value}`);
}

/** A key fills its line, so a scheme other than the usual one goes below it. */
export function keyLines(label: string, key: string, scheme: string): string[] {
  return [label + key, ...(scheme === "ed25519" ? [] : [`${" ".repeat(label.length)}(${scheme})`])];
}

export function base64(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("base64");
}

export function keyAsJson({ scheme, key }: PublicKey): object {
  return { scheme, key: toHex(key) };
}

export function fileAsJson({ content, verified, revoked, revocation }: ResolvedFile): object {
  return {
    content: base64(content),
    verified,
    revoked,
    revocation: revocation && base64(revocation),
  };
}

export function recordAsJson(record: Resolved): object {
  const { owner, files, registrationId, undo, recovery, ...rest } = record;
  return {
    ...rest,
    ...keyAsJson(owner),
    registrationId: toHex(registrationId),
    undo: undo && { ...undo, previousKey: toHex(undo.previousKey) },
    recovery: recovery && { ...recovery, key: toHex(recovery.key) },
    files: Object.fromEntries(
      Object.entries(files).map(([name, file]) => [name, fileAsJson(file)]),
    ),
  };
}

export function describeRecord(record: Resolved, unlogged = "not logged"): string[] {
  const { undo, recovery } = record;
  return table([
    ["name", record.displayName],
    ["fingerprint", record.fingerprint],
    ["scheme", record.owner.scheme],
    ...FILE_NAMES.flatMap((name) => {
      const file = record.files[name];
      return file ? fileRows(name, file) : [];
    }),
    ["recovery key", recovery && toHex(recovery.key)],
    ["", recovery && !recovery.pinned ? "not pinned (no signature ties it to your pin)" : ""],
    ["log", record.logged ? `logged, ${describeWitnesses(record.witnesses)}` : unlogged],
    ["host name", record.dnsName],
    ["revision", String(record.revision)],
    ["registration", toHex(record.registrationId)],
    ["locked", record.locked ? "yes" : "no"],
    ["expires", `${record.expiresAt.toISOString().slice(0, 10)}, unless used`],
    ["undo", undo && toHex(undo.previousKey)],
    ["", undo && `can take it back until ${undo.deadline.toISOString()}`],
  ]);
}

export function describeWitnesses(count: number): string {
  return `signed by ${count} ${count === 1 ? "witness" : "witnesses"}`;
}

export function fileRows(name: FileName, { content, verified, revoked }: ResolvedFile): Row[] {
  const status = verified ? "verified" : "not verified (it has no proof)";
  return [
    [`${name} file`, `${content.length} bytes, ${status}`],
    ...CONTENT_ROWS[name](content),
    ["  status", revoked && "revoked by its own signature; do not use this key"],
  ];
}

const CONTENT_ROWS: Record<FileName, (content: Uint8Array) => Row[]> = {
  key: (content) => [
    ["signing key", toHex(ownerKeyOf(content))],
    ["encryption key", toHex(encryptionKeyOf(content))],
  ],
  pki: (content) => [["  fingerprint", readCertificate(content).fingerprint]],
  gua(content) {
    const { address, rest } = parseGua(content);
    return [
      ["  address", address],
      ...linesOf(rest.subarray(1)).map((line): Row => ["  text", line]),
    ];
  },
};

const KINDS: Record<KeyHistoryEntry["kind"], [verified: string, not: string]> = {
  bound: ["rotation, signed by both keys", "rotation WITH FALSE SIGNATURES OR A GAP AFTER IT"],
  bare: ["", "bare rotation, which nothing proves"],
  undo: ["undo, signed by the restored key", "undo WITH A FALSE SIGNATURE OR A GAP AFTER IT"],
  recovery: [
    "recovery, signed by the recovery key and the new key",
    "recovery THAT IS NOT VERIFIED",
  ],
  recovery_key_set: [
    "recovery key set, signed by it and the owner key",
    "recovery key set, NOT VERIFIED",
  ],
  recovery_key_replaced: [
    "recovery key replaced, signed by both",
    "recovery key replaced, NOT VERIFIED",
  ],
  recovery_key_removed: [
    "recovery key removed, signed by it",
    "recovery key removed, NOT VERIFIED",
  ],
};

export function keyChangeAsJson({ from, to, recoveryKey, ...rest }: KeyHistoryEntry): object {
  return {
    ...rest,
    from: keyAsJson(from),
    to: keyAsJson(to),
    recoveryKey: recoveryKey && toHex(recoveryKey),
  };
}

export function describeKeyChange(change: KeyHistoryEntry): string[] {
  const { revision, time, kind, verified, from, to, recoveryKey } = change;
  const owners = [
    ...keyLines("  from ", toHex(from.key), from.scheme),
    ...keyLines("  to   ", toHex(to.key), to.scheme),
  ];
  return [
    ...wrap(`revision ${revision}, ${time.toISOString()}: ${KINDS[kind][verified ? 0 : 1]}`),
    ...(kind.startsWith("recovery_key") ? [] : owners),
    ...(recoveryKey ? [`  recovery key ${toHex(recoveryKey)}`] : []),
  ];
}

export function howToGetEncryptionSecret(name: string): string {
  const word = nameArgument(name);
  return `a gpg or SSH backup lacks the encryption secret, so run densys export ${word} where the name was provisioned or rotated, and densys import ${word} here (an X25519 secret of your own goes in with --encryption-key)`;
}
