// cli/commands/keys/ has the commands that manage this device's secret keys. None of them writes to
// a server, and all work without one. This file has `keygen` and `import`.

import type { Command } from "commander";
import { Identity } from "../../../client/index.js";
import { provisioningUrl } from "../../../client/owner/provision.js";
import { equalBytes, toHex } from "../../../protocol/base/bytes.js";
import { type Scheme, samePublicKey } from "../../../protocol/base/eddsa.js";
import { nameArgument, quote } from "../../../protocol/base/text.js";
import { encryptionKeyOf } from "../../../protocol/records/files.js";
import { UsageError } from "../../io/failure.js";
import { tell, warn } from "../../io/terminal.js";
import { hexOf, type PublicHalf } from "../../keys/key-file.js";
import type { Keyring } from "../../keys/keyring.js";
import { newPassphraseOption, protectOption } from "../../keys/passphrases.js";
import { type PublishedKeys, statusOf } from "../../keys/published-keys.js";
import { addPastKeys } from "../../keys/rotation-state.js";
import { define, schemeOption } from "../common/define.js";
import { howToGetEncryptionSecret, keyAsJson, type Row, table } from "../common/describe.js";
import { type Session, withSession } from "../common/session.js";
import { addDefaultServerCommand } from "./default-server.js";
import { addMissing, type ImportOptions, readImport } from "./importing.js";
import { addKeyringCommands } from "./keyring.js";

export interface NewKeyOptions {
  scheme?: Scheme;
  protect?: boolean;
}

export function addKeyCommands(program: Command): void {
  define(program, "keygen <name>", "make keys for a name, unless it has some here", [
    "densys keygen alice",
    "densys keygen sensor-7 --scheme eddsa-blake2b",
  ])
    .addOption(schemeOption("how the key signs (default: ed25519)"))
    .addOption(protectOption())
    .action(withSession(keygen));

  define(program, "import <name> [path]", "add secret keys that you already have", [
    "densys import alice alice.keys    # from densys export",
    "densys import alice ~/.ssh/id_ed25519",
    "gpg --export-secret-keys alice@example.org | densys import alice",
    "densys import sensor-7 seed.bin --scheme eddsa-blake2b",
  ])
    .addOption(schemeOption("how a bare 32-byte seed signs (default: ed25519)"))
    .addOption(protectOption())
    .addOption(newPassphraseOption())
    .option("--encryption-key <path>", "a 32-byte X25519 secret to go with it")
    .action(withSession(importKey));

  addKeyringCommands(program);
  addDefaultServerCommand(program);
}

/** The name's newest key that is not retired, or else a new one. */
export async function ensureKey(
  keyring: Keyring,
  name: string,
  { scheme, protect }: NewKeyOptions,
): Promise<Identity> {
  if (protect) await keyring.ensureProtected();
  const newest = await keyring.newestUnretired();
  if (!newest) return keyring.add(Identity.generate(scheme));
  checkScheme(name, newest, scheme);
  tell(`Using the key that is already here for ${quote(name)}. densys rotate replaces it.`);
  return newest;
}

export function checkScheme(
  name: string,
  { publicKey }: Identity,
  scheme: Scheme | undefined,
): void {
  if (!scheme || scheme === publicKey.scheme) return;
  throw new UsageError(
    `${quote(name)} already has an ${publicKey.scheme} key here; leave out --scheme, and change it with densys rotate`,
  );
}

async function keygen(session: Session, name: string, options: NewKeyOptions): Promise<void> {
  const identity = await ensureKey(session.keyring(name), name, options);
  showKey(session, name, identity, howToProvision(session, name, identity));
}

async function importKey(
  session: Session,
  name: string,
  path: string | undefined,
  options: ImportOptions & NewKeyOptions,
): Promise<void> {
  const keyring = session.keyring(name);
  const { identities, journal, published, isBackup } = await readImport(
    session,
    name,
    path,
    options,
  );
  if (options.protect) await keyring.ensureProtected();
  // The server has no history of a name that is gone, so go by a backup's own order too.
  const isReplaced = (key: PublicHalf): boolean => {
    const status = statusOf(key.publicKey, published);
    const isOlder = isBackup && hexOf(key) !== hexOf(identities[0]);
    return status === "former" || (isOlder && status !== "current");
  };
  await addPastKeys(keyring.folder, {
    keys: isBackup ? identities.map(hexOf) : [],
    retired: identities.filter(isReplaced).map(hexOf),
  });
  const newest = await addMissing(keyring, identities);
  if (journal) await session.client.importJournal(name, journal);
  const saved = await keyring.saved();
  const record = published?.record;
  const isCurrent = ({ publicKey }: PublicHalf): boolean =>
    statusOf(publicKey, published) === "current";
  const shown = isCurrent(newest) ? newest : (identities.find(isCurrent) ?? newest);
  const encryptionKey = record && encryptionKeyOf(record.files.key.content);
  const opensMessages = ({ keyFile }: PublicHalf): boolean =>
    !encryptionKey?.length || equalBytes(encryptionKeyOf(keyFile), encryptionKey);
  if (isCurrent(shown) && !saved.some(opensMessages))
    warn(`letters to ${quote(name)} will not open here; ${howToGetEncryptionSecret(name)}`);
  const steps = afterImport(session, name, shown, saved, published);
  showKey(session, name, shown, steps, { status: statusOf(shown.publicKey, published) });
}

/** Rows that tell the user what the imported key is to the name, and what to do next. */
function afterImport(
  session: Session,
  name: string,
  key: PublicHalf,
  saved: PublicHalf[],
  published: PublishedKeys | undefined,
): Row[] {
  const status = statusOf(key.publicKey, published);
  if (status === "current") return [["status", `this key owns ${quote(name)}`]];
  if (status === "former") return [["status", "a former key, which opens the letters of its time"]];
  const others = saved.filter(({ publicKey }) => !samePublicKey(publicKey, key.publicKey));
  const rotation = `densys rotate --to ${toHex(key.publicKey.key)} ${nameArgument(name)}`;
  if (!published) {
    warn(
      `the server did not answer, or its log disagrees, so this key was not compared with those of ${quote(name)}`,
    );
    return [["next", "densys list shows whether it owns the name, once the server answers"]];
  }
  if (!published.record) return howToProvision(session, name, key);
  if (!others.some(({ publicKey }) => statusOf(publicKey, published) === "current")) {
    warn(
      `${quote(name)} belongs to another key, whose secret is not here; check the file, and --scheme for a bare seed`,
    );
    return [];
  }
  warn(`the other keys of ${quote(name)} are kept; to hand the name to this one: ${rotation}`);
  return [];
}

function howToProvision(session: Session, name: string, { publicKey }: PublicHalf): Row[] {
  return [
    ["to provision", `densys provision ${nameArgument(name)}`],
    ["or open", provisioningUrl(session.server, name, publicKey)],
  ];
}

function showKey(
  session: Session,
  name: string,
  { publicKey, keyFile }: PublicHalf,
  nextSteps: Row[],
  more: object = {},
): void {
  const { folder } = session.keyring(name);
  const encryptionKey = toHex(encryptionKeyOf(keyFile)) || undefined;
  const page = provisioningUrl(session.server, name, publicKey);
  session.result(
    { name, ...keyAsJson(publicKey), encryptionKey, folder, page, ...more },
    ...table([
      ["scheme", publicKey.scheme],
      ["signing key", toHex(publicKey.key)],
      ["encryption key", encryptionKey],
      ["secrets in", folder],
      ...nextSteps,
    ]),
  );
}
