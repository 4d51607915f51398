// The commands for keys that are already here: `export`, `list`, `protect` and `forget`.

import { existsSync } from "node:fs";
import { type Command, Option } from "commander";
import { type Identity, writeKeyExport } from "../../../client/index.js";
import { encryptWithPassphrase } from "../../../client/keys/passphrase.js";
import { ageIdentity, ageRecipient } from "../../../client/messages/age.js";
import type { KeyStatus } from "../../../client/owner/rotation.js";
import { equalBytes, toHex } from "../../../protocol/base/bytes.js";
import { expandSeed, samePublicKey } from "../../../protocol/base/eddsa.js";
import { messageOf } from "../../../protocol/base/errors.js";
import { quote } from "../../../protocol/base/text.js";
import { encryptionKeyOf } from "../../../protocol/records/files.js";
import { writePrivateFile } from "../../home/private-file.js";
import { cannotWrite, writeToStdout } from "../../io/destination.js";
import { UsageError } from "../../io/failure.js";
import { confirm, tell, warn } from "../../io/terminal.js";
import { type NameFacts, riskOfForgetting } from "../../keys/forgetting.js";
import { type KeyFolder, keyFolders } from "../../keys/inventory.js";
import { hexOf, isProtected, type SavedKey } from "../../keys/key-file.js";
import { savedKeysIn } from "../../keys/keyring.js";
import { newPassphraseOption } from "../../keys/passphrases.js";
import {
  distinctKeys,
  fetchPublishedKeys,
  findKey,
  QUICK_LOOKUP,
  statusOf,
} from "../../keys/published-keys.js";
import { pastKeys, pendingRotation } from "../../keys/rotation-state.js";
import { define } from "../common/define.js";
import { keyAsJson, keyLines } from "../common/describe.js";
import { type Session, withSession } from "../common/session.js";

export function addKeyringCommands(program: Command): void {
  define(program, "export <name> [path]", "write all of a name's secrets to one file", [
    "densys export alice alice.keys --protect",
    "densys export alice | ssh laptop densys import alice",
    "densys export alice alice.age-key --format age",
  ])
    .addOption(
      new Option("--format <format>", "age: only what age needs to decrypt").choices([
        "densys",
        "age",
      ]),
    )
    .option("--protect", "encrypt it (the default if the keys have a passphrase, or one is given)")
    .option("--no-protect", "do not encrypt it")
    .addOption(newPassphraseOption())
    .action(withSession(exportKeys));

  define(program, "list", "show the names and keys on this device, for every server", [
    "densys list",
    "densys list --offline --json",
  ])
    .option("--offline", "do not ask the servers which keys are current")
    .action(withSession(list));

  define(program, "protect <name>", "set or change the passphrase of a name's keys here", [
    "densys protect alice",
    "densys protect alice --remove",
  ])
    .option("--remove", "keep the keys unencrypted")
    .addOption(newPassphraseOption().conflicts("remove"))
    .action(withSession(protect));

  define(program, "forget <name> [key]", "delete a secret key from this device", [
    "densys forget alice 3d4017c3    # the start of a key in densys list",
    "densys forget alice --all --force",
  ])
    .option("--all", "every key of the name")
    .option("--force", "even a key that the name may depend on")
    .option("-y, --yes", "do not ask")
    .action(withSession(forget));
}

async function exportKeys(
  session: Session,
  name: string,
  path: string | undefined,
  options: { protect?: boolean; format?: string },
): Promise<void> {
  const toStdout = path === undefined || path === "-";
  const saved = await session.savedKeys(name);
  const encrypted = options.protect ?? (saved.some(isProtected) || session.passphrases.supplied);
  if (toStdout && !encrypted && process.stdout.isTTY)
    throw new UsageError("this would show your secret keys; give a path, or add --protect");
  if (!toStdout && existsSync(path)) throw new Error(`${quote(path)} exists; choose another path`);
  // Retired keys go last, or the importing device would take one for the newest.
  const { retired } = await pastKeys(session.keyring(name).folder);
  const rank = (key: Identity): number => Number(retired.includes(hexOf(key)));
  const identities = (await session.identities(name)).sort((a, b) => rank(a) - rank(b));
  const passphrase = encrypted ? await session.passphrases.choose() : undefined;
  // A damaged journal must not stand in the way of a backup.
  const journal = await session.client.exportJournal(name).catch((error) => {
    warn(`${messageOf(error)}; the export has the keys alone`);
    return undefined;
  });
  const forAge = options.format === "age";
  const text = forAge
    ? await ageIdentityFile(session, name, identities, passphrase)
    : await writeKeyExport({ name, server: session.server, identities, journal }, passphrase);
  const result = { name, keys: distinctKeys(saved).length, protected: encrypted };
  if (toStdout) {
    await writeToStdout(text);
  } else {
    await writePrivateFile(path, "keep", (file) => file.writeFile(text)).catch((error) => {
      throw cannotWrite(path, error);
    });
    session.result({ ...result, path }, `The secrets of ${quote(name)} are in ${path}.`);
  }
  if (session.json) return;
  if (encrypted) tell("The export is encrypted with the passphrase.");
  else
    warn(
      `the export is not encrypted, and whoever reads it ${forAge ? "can open your letters" : "owns the name"}; --protect encrypts it`,
    );
}

interface Listed extends KeyFolder {
  protected: boolean;
  keys: { key: string; scheme: string; encryptionKey?: string; status: KeyStatus }[];
  /** A problem to show beside the name, such as that its current key is not here. */
  note?: string;
}

async function list(session: Session, { offline }: { offline?: boolean }): Promise<void> {
  const folders = await keyFolders(session.server);
  const names = await Promise.all(
    folders.map((folder) => describeFolder(session, folder, offline)),
  );
  session.result({ names }, names.flatMap(linesFor));
  if (names.length === 0 && !session.json)
    tell("There are no keys here. Start with densys provision or densys import.");
}

async function describeFolder(
  session: Session,
  place: KeyFolder,
  offline?: boolean,
): Promise<Listed> {
  const { folder, server, name } = place;
  let saved: SavedKey[];
  try {
    saved = await savedKeysIn(folder);
  } catch (error) {
    return { ...place, protected: false, keys: [], note: messageOf(error) };
  }
  const asks = !offline && server !== undefined && name !== undefined;
  const published = asks ? await fetchPublishedKeys(session.optionsFor(server), name) : undefined;
  const keys = distinctKeys(saved).map(({ publicKey, keyFile }) => ({
    key: toHex(publicKey.key),
    scheme: publicKey.scheme,
    encryptionKey: toHex(encryptionKeyOf(keyFile)) || undefined,
    status: statusOf(publicKey, published),
  }));
  const listed = { ...place, protected: saved.every(isProtected), keys };
  if (!asks || keys.some(({ status }) => status === "current")) return listed;
  if (!published) return { ...listed, note: "the server did not answer, or its log disagrees" };
  return { ...listed, note: published.record ? "its key is not here" : "not provisioned" };
}

function linesFor({ name, server, folder, keys, note, ...listed }: Listed): string[] {
  const title = `${name ? quote(name) : "a name"} ${name && server ? `at ${server}` : `in ${folder}`}`;
  const notes = [listed.protected && "has a passphrase", note].filter(Boolean).join("; ");
  return [
    notes ? `${title} (${notes})` : title,
    ...keys.flatMap(({ key, scheme, status }) => keyLines(`  ${status.padEnd(7)}  `, key, scheme)),
  ];
}

async function protect(
  session: Session,
  name: string,
  { remove }: { remove?: boolean },
): Promise<void> {
  await session.savedKeys(name);
  const keyring = session.keyring(name);
  await (remove ? keyring.unprotect() : keyring.protect());
  session.result(
    { name, protected: !remove },
    `The keys of ${quote(name)} here ${remove ? "have no" : "are under the"} passphrase.`,
  );
}

async function forget(
  session: Session,
  name: string,
  text: string | undefined,
  { all, force, yes }: { all?: boolean; force?: boolean; yes?: boolean },
): Promise<void> {
  if ((text === undefined) === !all)
    throw new UsageError("give either a key from densys list, or --all");
  const saved = await session.savedKeys(name);
  const chosen = text === undefined ? undefined : findKey(saved, text);
  if (!all && !chosen) throw new Error(`${quote(name)} has no such key here; see densys list`);
  const keys = chosen ? [chosen] : distinctKeys(saved);
  const checkRisk = async (): Promise<void> => {
    const danger = riskOfForgetting(name, keys.map(hexOf), await factsOf(session, name, force));
    if (danger && !force) {
      throw new Error(
        `${danger}, and the name could be lost with it; keep a copy with densys export, then add --force`,
      );
    }
    if (danger) warn(danger);
  };
  await checkRisk();
  const what = `${keys.length === 1 ? "1 key" : `${keys.length} keys`} of ${quote(name)}`;
  if (!yes) {
    await confirm(`Delete ${what} for good, so that letters sealed to it no longer open?`);
    // The question may have stood for long.
    if (!force) await checkRisk();
  }
  await session.keyring(name).forget(keys.map(hexOf));
  session.result(
    { name, forgotten: keys.map(({ publicKey }) => keyAsJson(publicKey)) },
    `Deleted ${what} from this device.`,
  );
}

async function factsOf(session: Session, name: string, force?: boolean): Promise<NameFacts> {
  const { folder } = session.keyring(name);
  const pinned = await session.pinnedKey(name).catch((error) => {
    if (!force) throw error;
  });
  const { offered, recovering } = await pastKeys(folder);
  const local = {
    writes: await session.journalledWrites(name),
    pending: (await pendingRotation(folder))?.to,
    offered,
    recovering,
    pinned: pinned ? toHex(pinned) : undefined,
  };
  const published = await fetchPublishedKeys(session.optionsFor(), name);
  if (!published) return local;
  const { record, formerKeys } = published;
  const state = record && {
    registrationId: toHex(record.registrationId),
    revision: record.revision,
    owner: toHex(record.owner.key),
    undoKey: record.undo && toHex(record.undo.previousKey),
  };
  const isLogged = !(await session.whyUnlogged(name));
  return { ...local, server: { record: state, formerKeys, isLogged } };
}

/**
 * The file that `age --identity` takes. A signing key converted to X25519 also decrypts, but
 * whoever has it can sign too. So it is included only if it has no encryption key here, or the
 * published `key` file has none.
 */
async function ageIdentityFile(
  session: Session,
  name: string,
  identities: Identity[],
  passphrase: string | undefined,
): Promise<string> {
  const published = await publishedKeyFile(session, name);
  const secrets = new Map<string, Uint8Array>();
  let signs = false;
  for (const { publicKey, seed, keyFile, encryptionSecret } of identities) {
    if (encryptionSecret) secrets.set(ageRecipient(keyFile), encryptionSecret);
    const hasEncryptionKey = identities.some(
      (other) => other.encryptionSecret && samePublicKey(other.publicKey, publicKey),
    );
    if (hasEncryptionKey && !(published && equalBytes(published, publicKey.key))) continue;
    secrets.set(ageRecipient(publicKey.key), expandSeed(publicKey.scheme, seed).scalar);
    signs = true;
  }
  if (signs) {
    warn(
      `${quote(name)} has or had no separate encryption key, so this export holds a signing key, and whoever reads it can sign with that`,
    );
  }
  const text = Array.from(
    secrets,
    ([recipient, secret]) => `# public key: ${recipient}\n${ageIdentity(secret)}\n`,
  ).join("");
  return passphrase === undefined ? text : encryptWithPassphrase(text, passphrase);
}

async function publishedKeyFile(session: Session, name: string): Promise<Uint8Array | undefined> {
  const pinned = (await session.client.pinnedKeys(name).catch(() => undefined))?.keyFile;
  const asked = (): Promise<{ content: Uint8Array } | undefined> =>
    session
      .unpinned(QUICK_LOOKUP)
      .get(name, "key")
      .catch(() => undefined);
  return (pinned ?? (await asked()))?.content;
}
