// Reads and saves the secrets for `densys import` and `densys rotate --to`. A public key taken for
// a seed would give a key that anyone can sign with, so most of this file guards against that.

import { stat } from "node:fs/promises";
import { basename } from "node:path";
import { Identity, type KeyExport, needsPassphrase } from "../../../client/index.js";
import { equalBytes, toHex } from "../../../protocol/base/bytes.js";
import { isOwnerKey, type Scheme, samePublicKey } from "../../../protocol/base/eddsa.js";
import { DensysError } from "../../../protocol/base/errors.js";
import { KEY_BYTES } from "../../../protocol/base/limits.js";
import { nameArgument, quote, readBinaryFile } from "../../../protocol/base/text.js";
import { foldName, tryFoldName } from "../../../protocol/names/name.js";
import { readInput } from "../../io/input.js";
import { warn } from "../../io/terminal.js";
import { isProtected } from "../../keys/key-file.js";
import { type Keyring, savedKeysIn } from "../../keys/keyring.js";
import {
  fetchPublishedKeys,
  knownPublicKeys,
  type PublishedKeys,
  refusePublic,
  statusOf,
} from "../../keys/published-keys.js";
import {
  checkReadScheme,
  MAX_KEY_FILE_BYTES,
  readEncryptionSecret,
  readSecrets,
} from "../../keys/secret-formats.js";
import type { Session } from "../common/session.js";

const NAMED_AS_PUBLIC = /(^|[^a-z])(pub|public|verify|verifying)(key)?([^a-z]|$)/i;

export interface ImportOptions {
  scheme?: Scheme;
  encryptionKey?: string;
  protect?: boolean;
}

/**
 * Reads the secrets in a file, a key folder or stdin, newest first, and throws if one is a known
 * public key. `isBackup` means that they come from a key folder or an export of this name.
 */
export async function readImport(
  session: Session,
  name: string,
  path: string | undefined,
  { scheme, encryptionKey, protect }: ImportOptions,
): Promise<
  Pick<KeyExport, "identities" | "journal"> & { published?: PublishedKeys; isBackup: boolean }
> {
  const isFolder = path && (await stat(path).catch(() => undefined))?.isDirectory();
  const file = isFolder ? undefined : await readInput(path, MAX_KEY_FILE_BYTES);
  const published = await fetchPublishedKeys(session.optionsFor(), name);
  const known = await knownPublicKeys(published);
  const bare = file && readBinaryFile(file, [2 * KEY_BYTES, KEY_BYTES]);
  refusePublic(bare?.bytes, known);
  const read = file
    ? await readSecrets(file, {
        scheme,
        passphrases: session.passphrases,
        keyCipher: session.keyCipher,
      })
    : await readFolder(session, path as string);
  let [newest, ...older] = read.identities;
  checkReadScheme(newest, scheme);
  if (encryptionKey) {
    const encryptionSecret = readEncryptionSecret(
      await readInput(encryptionKey, MAX_KEY_FILE_BYTES),
    );
    if (newest.encryptionSecret) older = [newest, ...older];
    newest = new Identity({ seed: newest.seed, scheme: newest.publicKey.scheme, encryptionSecret });
  }
  for (const { seed, encryptionSecret } of [newest, ...older])
    for (const secret of [seed, encryptionSecret]) refusePublic(secret, known);
  const isUnlabelledSeed = bare?.bytes.length === KEY_BYTES && !bare.kind;
  if (
    isUnlabelledSeed &&
    isOwnerKey(newest.seed) &&
    statusOf(newest.publicKey, published) !== "current"
  ) {
    if (path && NAMED_AS_PUBLIC.test(basename(path))) {
      throw new DensysError(
        "invalid_key",
        `${quote(path)} is a public key, going by its name and its bytes; give the secret key, or rename the file if it does hold a seed`,
      );
    }
    warn(
      `these bytes would also pass for a public key, as 1 seed in 16 does; if your public key is not ${toHex(newest.publicKey.key)}, anyone may be able to sign with this one, so remove it with densys forget`,
    );
  }
  const isOfThisName = tryFoldName(read.name ?? "") === foldName(name);
  if (read.name && !isOfThisName)
    warn(`these keys were exported for ${quote(read.name)}, not ${quote(name)}`);
  const staysProtected = protect || (await session.keyring(name).saved()).some(isProtected);
  if (
    !staysProtected &&
    (file ? needsPassphrase(file) : (await savedKeysIn(path as string)).some(isProtected))
  )
    warn(
      `the keys are kept here without a passphrase; to set one: densys protect ${nameArgument(name)}`,
    );
  const isOfThisServer = read.server === undefined || read.server === session.server;
  const journal = isOfThisName && isOfThisServer ? read.journal : undefined;
  return { identities: [newest, ...older], journal, published, isBackup: isOfThisName || !file };
}

/**
 * Saves the identities that the keyring lacks. Returns the first, with the encryption secret that
 * the keyring already has for it if it came without one.
 */
export async function addMissing(
  keyring: Keyring,
  identities: KeyExport["identities"],
): Promise<Identity> {
  for (const identity of identities.toReversed()) {
    const isKept = (await keyring.saved()).some(({ publicKey, keyFile }) =>
      identity.encryptionSecret
        ? equalBytes(keyFile, identity.keyFile)
        : samePublicKey(publicKey, identity.publicKey),
    );
    if (!isKept) await keyring.add(identity);
  }
  const [first] = identities;
  if (first.encryptionSecret) return first;
  const kept = (await keyring.saved()).find((key) => samePublicKey(key.publicKey, first.publicKey));
  return kept ? keyring.open(kept) : first;
}

async function readFolder(session: Session, folder: string): Promise<KeyExport> {
  const saved = await savedKeysIn(folder);
  const [newest, ...older] = await session.keyCipher.openAll(saved);
  if (newest) return { identities: [newest, ...older] };
  throw new Error(
    `${quote(folder)} is a folder without densys key files (1.json and so on); give a key file, or one name's folder under keys/. For gpg, pipe in gpg --export-secret-keys`,
  );
}
