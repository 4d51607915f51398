// cli/commands/ has a folder for each group of commands, and common/ for what they share. This file
// has the commands that read anyone's name: `get`, `resolve`, `history` and `trust`.

import { type Command, InvalidArgumentError, Option } from "commander";
import type { Confirmed, FileName, Resolved } from "../../client/index.js";
import { formatPublicKey, KEY_FORMATS, type KeyFormat } from "../../client/messages/key-formats.js";
import { toHex } from "../../protocol/base/bytes.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import { decodeBinaryText, nameArgument, quote } from "../../protocol/base/text.js";
import { foldName } from "../../protocol/names/name.js";
import { readFingerprint } from "../../protocol/signing/fingerprint.js";
import { printWhole, writeToStdout } from "../io/destination.js";
import { explain, UsageError } from "../io/failure.js";
import { print, printFitted, tell, warn } from "../io/terminal.js";
import { define, fileArgument } from "./common/define.js";
import {
  describeKeyChange,
  describeRecord,
  fileAsJson,
  fileRows,
  keyChangeAsJson,
  recordAsJson,
  table,
} from "./common/describe.js";
import { type Session, withSession } from "./common/session.js";
import { warnIfUnproven } from "./messages/sealing.js";

export function addLookupCommands(program: Command): void {
  define(program, "get <name>", "read a file: its bytes to a pipe, a summary to a terminal", [
    "densys get alice key",
    "densys get alice key --format ssh >> ~/.ssh/authorized_keys",
    "densys get alice pki --verified | gpg --import",
    "densys get alice pki --revocation | gpg --import",
  ])
    .addArgument(fileArgument("[file]").default("key"))
    .option("--verified", "fail unless the file has a proof by the owner key")
    .option("--revocation", "give the revocation of the key in pki, in place of the file")
    .addOption(
      new Option("--format <format>", "print the key as another tool reads it").choices(
        KEY_FORMATS,
      ),
    )
    .action(withSession(get));

  define(program, "resolve <name>", "show a name, checked against its proofs and your pin", [
    "densys resolve alice",
    "densys resolve alice --json",
  ]).action(
    withSession(async (session, name: string) => {
      const record = await session.client.resolve(name);
      session.result(recordAsJson(record), ...describeRecord(record));
    }),
  );

  define(program, "history <name>", "list the changes of a name's keys, and its recoveries", [
    "densys history alice",
  ]).action(withSession(history));

  define(program, "trust <name>", "replace your pin of a name with what the server says now", [
    "densys trust alice --fingerprint FINGERPRINT    # the one that Alice gave you herself",
    "densys trust alice --key KEY",
    "densys trust alice",
  ])
    .option(
      "--fingerprint <text>",
      "do so only if this is the fingerprint of both keys",
      parseFingerprint,
    )
    .option("--key <hex>", "do so only if this is the signing key", parseKey)
    .option("--recovery-key <hex>", 'accept this recovery key too, or "none"', (text) =>
      text === "none" ? text : parseKey(text),
    )
    .action(withSession(trust));
}

async function trust(
  session: Session,
  name: string,
  options: Omit<Confirmed, "recoveryKey"> & { recoveryKey?: Uint8Array | "none" },
): Promise<void> {
  const { key, fingerprint } = options;
  const recoveryKey = options.recoveryKey === "none" ? null : options.recoveryKey;
  const record = await session.client.trust(name, { key, fingerprint, recoveryKey });
  session.result(recordAsJson(record), "Pinned:", ...describeRecord(record));
  if (session.json) return;
  if (!fingerprint && !record.files.key.verified && record.files.key.content.length > KEY_BYTES)
    warn("the encryption key has no proof; compare the fingerprint with its owner");
  if (record.recovery?.pinned === false) warn(recoveryAdvice(record, record.recovery.key));
}

function recoveryAdvice({ name, fingerprint }: Resolved, key: Uint8Array): string {
  return `the recovery key is not pinned, since this owner key did not set it; if the owner confirms it, run: densys trust --fingerprint ${fingerprint} --recovery-key ${toHex(key)} ${nameArgument(name)}`;
}

async function get(
  session: Session,
  name: string,
  file: FileName,
  options: { verified?: boolean; revocation?: boolean; format?: KeyFormat },
): Promise<void> {
  if (options.revocation && file !== "pki") throw new UsageError("--revocation is for pki only");
  if (options.format && file !== "key") throw new UsageError("--format is for key only");
  const record = options.format && (await session.client.resolve(name));
  const found = record
    ? { ...record.files.key, logged: record.logged, witnesses: record.witnesses }
    : await session.client.get(name, file);
  const { logged, witnesses } = found;
  const bytes = options.revocation ? found.revocation : found.content;
  if (!bytes) {
    throw new DensysError(
      "file_not_found",
      `the server has no valid revocation of the OpenPGP key of ${quote(name)}`,
    );
  }
  // A revocation is its own proof.
  if (options.verified && !found.verified && !options.revocation) {
    throw new DensysError(
      "not_verified",
      `${file} of ${quote(name)} has no proof; ${found.revoked ? revokedAdvice(name) : "its owner can put it again with densys"}`,
    );
  }
  const json = { name, file, ...fileAsJson(found), logged, witnesses };
  if (record && options.format) await printKey(session, record, options.format, json);
  else if (session.json) await printWhole(JSON.stringify(json));
  else if (process.stdout.isTTY) printFitted(table(fileRows(file, found)));
  else await writeToStdout(bytes);
  if (found.revoked && !session.json && !options.revocation) warn(revokedAdvice(name));
}

function printKey(
  session: Session,
  record: Resolved,
  format: KeyFormat,
  json: object,
): Promise<void> {
  const { name, files } = record;
  const text = formatPublicKey(record, format);
  if (format === "age") warnIfUnproven(name, files.key.content, files.key.verified);
  else if (files.pki?.revoked) warn(`${quote(name)} has revoked this key in OpenPGP`);
  return printWhole(
    ...(session.json ? [JSON.stringify({ ...json, format, text })] : text.split("\n")),
  );
}

function revokedAdvice(name: string): string {
  return `this OpenPGP key is revoked; to tell gpg, import the key and then run: densys get --revocation ${nameArgument(name)} pki | gpg --import`;
}

async function history(session: Session, name: string): Promise<void> {
  const changes = await session.client.history(name);
  if (session.json) session.result({ name, changes: changes.map(keyChangeAsJson) });
  else if (changes.length === 0)
    printFitted(`${quote(name)} still has its first key, the server says.`);
  else for (const change of changes) print(...describeKeyChange(change));
  if (changes.some(({ kind, verified }) => kind !== "bare" && !verified)) {
    throw new DensysError(
      "not_verified",
      "the history has false signatures or gaps; do not trust this server",
    );
  }
  if (changes.length > 0 && !session.json)
    tell(
      "Signatures do not prove that the earlier keys were this name's: that is the server's word.",
    );
  // A server can make up a whole history, with true signatures by keys of its own.
  if (!(await Promise.resolve(session.pins.get(foldName(name))).catch(() => undefined))) return;
  await session.client.resolve(name).catch((error) => {
    if (!hasReason(error, "not_verified")) throw error;
    warn(`this history does not follow from your pin: ${explain(error)}`);
  });
}

function parseKey(text: string): Uint8Array {
  const key = decodeBinaryText(text);
  if (key?.length === KEY_BYTES) return key;
  throw new InvalidArgumentError(`Give the ${KEY_BYTES}-byte key in hex, base32 or base64.`);
}

function parseFingerprint(text: string): string {
  const fingerprint = readFingerprint(text);
  if (fingerprint) return fingerprint;
  throw new InvalidArgumentError("Give all six groups of five, as densys resolve shows them.");
}
