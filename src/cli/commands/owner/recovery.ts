// `densys recovery`, which manages a name's recovery phrase, and `densys recover`, which uses it.

import { type Command, Option } from "commander";
import { Identity, RecoveryPhrase, type Resolved } from "../../../client/index.js";
import { noRecoveryKey } from "../../../client/owner/recovery-write.js";
import { equalBytes, toHex } from "../../../protocol/base/bytes.js";
import type { Scheme } from "../../../protocol/base/eddsa.js";
import { DensysError, hasReason } from "../../../protocol/base/errors.js";
import { nameArgument, quote } from "../../../protocol/base/text.js";
import { keyFingerprint } from "../../../protocol/signing/fingerprint.js";
import { tell, warn } from "../../io/terminal.js";
import { hexOf } from "../../keys/key-file.js";
import { protectOption } from "../../keys/passphrases.js";
import { addPastKeys, endRecoveries, endRotation } from "../../keys/rotation-state.js";
import { define, schemeOption } from "../common/define.js";
import { keyAsJson } from "../common/describe.js";
import { type Session, withSession } from "../common/session.js";
import { readPhrase, showPhrase } from "./phrase-io.js";

interface RecoveryOptions {
  phraseFile?: string;
  newPhraseFile?: string;
  existing?: boolean;
  yes?: boolean;
  scheme?: Scheme;
  protect?: boolean;
}

export function addRecoveryCommands(program: Command): void {
  const recovery = define(program, "recovery", "manage the phrase that can take a name back", [
    "densys recovery create alice",
  ]);

  define(recovery, "create <name>", "give a name a recovery phrase, and print it", [
    "densys recovery create alice",
    "densys recovery create sensor-7 --existing",
  ])
    .option("--existing", "use a phrase that you have, from a prompt or stdin")
    .addOption(phraseFileOption("a phrase that you have"))
    .addOption(yesOption())
    .action(withSession(create));

  define(recovery, "check <name>", "try a phrase, and change nothing", [
    "densys recovery check alice",
  ])
    .addOption(phraseFileOption("the phrase"))
    .action(withSession(check));

  define(recovery, "replace <name>", "exchange the phrase for a new one; needs the old one", [
    "densys recovery replace alice",
  ])
    .addOption(phraseFileOption("the old phrase"))
    .option("--new-phrase-file <path>", "use the phrase in this file, and make none")
    .addOption(yesOption())
    .action(withSession(replace));

  define(recovery, "remove <name>", "leave a name without a phrase; needs the phrase", [
    "densys recovery remove alice",
  ])
    .addOption(phraseFileOption("the phrase"))
    .action(withSession(remove));

  define(program, "recover <name>", "take a name back with its phrase, under new keys", [
    "densys recover alice",
    "densys recover alice < phrase.txt",
  ])
    .addOption(phraseFileOption("the phrase"))
    .addOption(schemeOption("how the new key signs"))
    .addOption(protectOption())
    .action(withSession(recover));
}

function phraseFileOption(what: string): Option {
  return new Option("--phrase-file <path>", `read ${what} from a file, not a prompt or stdin`);
}

function yesOption(): Option {
  return new Option("-y, --yes", "do not ask whether the phrase is written down");
}

async function create(session: Session, name: string, options: RecoveryOptions): Promise<void> {
  const owner = await session.owner(name);
  const { recovery } = await session.client.resolveOwn(name, owner);
  const given =
    options.existing || options.phraseFile ? await readPhrase(options.phraseFile) : undefined;
  if (recovery && !(given && equalBytes(given.keyFor(name).publicKey.key, recovery.key))) {
    throw new DensysError(
      "recovery_key_set",
      `${quote(name)} has a recovery key already; with its phrase, run: densys recovery replace ${nameArgument(name)}`,
    );
  }
  await install(session, name, given, options, (phrase) =>
    session.client.setRecoveryKey(name, owner, phrase),
  );
}

async function check(session: Session, name: string, options: RecoveryOptions): Promise<void> {
  // Unpinned, so that nothing is stored here either.
  const { recovery } = await session.unpinned().resolve(name);
  if (!recovery) throw noRecoveryKey(name);
  await readPhrase(options.phraseFile, { name, recoveryKey: recovery.key });
  session.result(
    { name, recoveryKey: toHex(recovery.key) },
    `This is the recovery phrase of ${quote(name)}. Nothing has changed.`,
  );
}

async function replace(session: Session, name: string, options: RecoveryOptions): Promise<void> {
  const { phrase: old } = await readPhraseOf(session, name, options);
  const given = options.newPhraseFile ? await readPhrase(options.newPhraseFile) : undefined;
  await install(session, name, given, options, (phrase) =>
    session.client.replaceRecoveryKey(name, old, phrase),
  );
}

async function remove(session: Session, name: string, options: RecoveryOptions): Promise<void> {
  const { phrase } = await readPhraseOf(session, name, options);
  const revision = await session.client.removeRecoveryKey(name, phrase);
  session.result(
    { name, revision },
    `${quote(name)} has no recovery key; its owner key alone decides over it.`,
  );
  await session.awaitLog(name);
}

async function recover(session: Session, name: string, options: RecoveryOptions): Promise<void> {
  const { phrase, before } = await readPhraseOf(session, name, options);
  // Always a new key, since an unused one in this keyring may have been stolen with the rest.
  const keyring = session.keyring(name);
  if (options.protect) await keyring.ensureProtected();
  const retired = [toHex(before.owner.key), ...(await keyring.saved()).map(hexOf)];
  const successor = await keyring.add(Identity.generate(options.scheme));
  await endRotation(keyring.folder);
  await addPastKeys(keyring.folder, { retired, recovering: [hexOf(successor)] });
  const revision = await session.client.recover(name, phrase, successor);
  const fingerprint = keyFingerprint(successor.publicKey.scheme, successor.keyFile);
  session.result(
    { name, revision, ...keyAsJson(successor.publicKey), fingerprint },
    `Recovered ${quote(name)}. It belongs to the new key ${toHex(successor.publicKey.key)}.`,
    `Its fingerprint is ${fingerprint}.`,
  );
  tell("The phrase stays good. Letters sealed to earlier keys open with those keys only.");
  const argument = nameArgument(name);
  tell(`Back up the new secrets: densys export ${argument}`);
  if (before.files.pki) warn("pki belonged to the old key and was removed");
  if (before.files.gua) warn(`gua was removed; to publish it again: densys announce ${argument}`);
  if (before.locked) warn(`the name was unlocked; to lock it again: densys lock ${argument}`);
  await endRecoveries(keyring.folder);
  await session.awaitLog(name);
}

/** Asks the server first, so that nobody types 24 words in vain. */
async function readPhraseOf(
  session: Session,
  name: string,
  { phraseFile }: RecoveryOptions,
): Promise<{ phrase: RecoveryPhrase; before: Resolved }> {
  const client = session.clientWith({ skipLog: true });
  const before = await client.resolve(name).catch(async (pinError) => {
    // The phrase outranks whatever is pinned here.
    if (hasReason(pinError, "unreachable", "unavailable")) throw pinError;
    const offered = await session
      .unpinned()
      .resolve(name)
      .catch(() => undefined);
    if (offered?.recovery) return offered;
    throw pinError;
  });
  if (!before.recovery) throw noRecoveryKey(name);
  return {
    phrase: await readPhrase(phraseFile, { name, recoveryKey: before.recovery.key }),
    before,
  };
}

/**
 * Makes the given phrase, or a new one, the name's. A new phrase is printed, alone on stdout,
 * before the server hears of it.
 */
async function install(
  session: Session,
  name: string,
  given: RecoveryPhrase | undefined,
  { yes }: RecoveryOptions,
  send: (phrase: RecoveryPhrase) => Promise<number>,
): Promise<void> {
  const phrase = given ?? RecoveryPhrase.generate();
  const recoveryKey = toHex(phrase.keyFor(name).publicKey.key);
  if (!given) await showPhrase(phrase, name, { json: session.json, yes });
  const revision = await send(phrase).catch((error) => {
    warn(`keep the phrase: it is in force if densys resolve shows the recovery key ${recoveryKey}`);
    throw error;
  });
  const done = `The phrase can take ${quote(name)} back: densys recover ${nameArgument(name)}`;
  if (given) session.result({ name, revision, recoveryKey }, done);
  else tell(done);
  if (!(await session.awaitLog(name)))
    warn("until that passes, this phrase may not be in force, so keep any earlier one too");
}
