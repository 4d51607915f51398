// cli/commands/owner/ has the commands that change or check a name of yours. A new key is saved,
// and a new phrase shown, before the server hears of it, so an interruption cannot lose the name.

import { type Command, Option } from "commander";
import type { Densys, FileName, Identity } from "../../../client/index.js";
import { findRoute, transportAlong } from "../../../peer/net/route.js";
import { equalBytes, toHex } from "../../../protocol/base/bytes.js";
import { samePublicKey } from "../../../protocol/base/eddsa.js";
import { DensysError, hasReason } from "../../../protocol/base/errors.js";
import { KEY_BYTES, MAX_ARMORED_BYTES } from "../../../protocol/base/limits.js";
import { nameArgument, quote } from "../../../protocol/base/text.js";
import { encryptionKeyOf } from "../../../protocol/records/files.js";
import { parseGua } from "../../../protocol/records/gua.js";
import { UsageError } from "../../io/failure.js";
import { readInput } from "../../io/input.js";
import { confirm, progress, tell, warn } from "../../io/terminal.js";
import { unansweredProvisionings } from "../../keys/forgetting.js";
import { keysElsewhere } from "../../keys/inventory.js";
import { protectOption } from "../../keys/passphrases.js";
import { refuseExposedKey } from "../../keys/published-keys.js";
import { addPastKeys } from "../../keys/rotation-state.js";
import { define, fileArgument, schemeOption } from "../common/define.js";
import { describeRecord, howToGetEncryptionSecret, recordAsJson } from "../common/describe.js";
import { type Session, withSession } from "../common/session.js";
import { checkScheme, ensureKey, type NewKeyOptions } from "../keys/keys.js";
import { type PutOptions, putPki } from "./put-pki.js";
import { type RotateOptions, rotate, undoRotation } from "./rotate.js";

export function addOwnerCommands(program: Command): void {
  define(program, "provision <name>", "claim a name, making its keys if it has none", [
    "densys provision alice",
    "DENSYS_INVITE_TOKEN=... densys provision sensor-7    # without the CAPTCHA",
  ])
    .addOption(schemeOption("how a new key signs (default: ed25519)"))
    .addOption(protectOption())
    .action(withSession(provision));

  define(program, "put <name>", "publish a file, from a path or stdin", [
    "gpg --export alice@example.org | densys put alice pki",
    "densys put alice pki ~/.gnupg/openpgp-revocs.d/FINGERPRINT.rev    # revokes the key",
    "densys put alice key keys.bin",
  ])
    .addArgument(fileArgument("<file>"))
    .argument("[path]", "where to read it (default: stdin)")
    .option(
      "--drop-certifications",
      "publish pki without other people's certifications and, if still too large, its outdated parts",
    )
    .action(withSession(put));

  define(program, "delete <name>", "delete a file, or the whole name", [
    "densys delete alice gua",
    "densys delete alice --yes",
  ])
    .addArgument(fileArgument("[file]").default("key", "key, which deletes the name"))
    .option("-y, --yes", "do not ask before deleting a name")
    .action(withSession(remove));

  define(program, "rotate <name>", "hand a name to a new key, or to one that you imported", [
    "densys rotate alice",
    "densys rotate alice --scheme eddsa-blake2b",
    "densys rotate alice --to 3d4017c3    # the start of a key in densys list",
    "densys rotate alice --undo",
  ])
    .addOption(
      schemeOption("how the new key signs (default: as the present one)").conflicts("undo"),
    )
    .option("--to <key>", "a key in densys list, or the path of a secret key")
    .addOption(new Option("--undo", "take the name back after a bare rotation").conflicts("to"))
    .action(
      withSession((session, name: string, options: RotateOptions & { undo?: boolean }) =>
        options.undo ? undoRotation(session, name) : rotate(session, name, options),
      ),
    );

  for (const [verb, summary] of [
    ["lock", "refuse bare and unsigned writes to a name"],
    ["unlock", "accept bare and unsigned writes again"],
  ] as const) {
    define(program, `${verb} <name>`, summary, [`densys ${verb} alice`]).action(
      withSession(async (session, name: string) => {
        const revision = await session.client[verb](name, await session.owner(name));
        session.result({ name, revision, locked: verb === "lock" }, `${quote(name)} is ${verb}ed.`);
      }),
    );
  }
}

async function provision(session: Session, name: string, options: NewKeyOptions): Promise<void> {
  // This is what Node makes of an argument in another encoding.
  if (name.includes("\ufffd"))
    throw new UsageError("the name is not valid UTF-8; check the terminal's encoding");
  const keyring = session.keyring(name);
  const identity = await keyToProvision(session, name, options);
  // The journal merges an earlier attempt with this one, though its request may yet arrive.
  const offered = unansweredProvisionings((await session.journalledWrites(name)) ?? []);
  await addPastKeys(keyring.folder, { offered });
  const solving = progress("Solving the CAPTCHA");
  const record = await session.client
    .provision(name, identity, {
      inviteToken: process.env.DENSYS_INVITE_TOKEN,
      onProgress: (fraction) => solving.update(`${Math.round(fraction * 100)}%`),
      onWarning: warn,
      onBrowserNeeded(url) {
        tell("This server's CAPTCHA needs a browser. Waiting for you to finish at:");
        tell(url);
      },
    })
    .finally(() => solving.done());
  if (!equalBytes(encryptionKeyOf(record.files.key.content), encryptionKeyOf(identity.keyFile))) {
    warn(`the published encryption key is not the one here; ${howToGetEncryptionSecret(name)}`);
  }
  await session.awaitLog(name);
  const shown = record.logged
    ? record
    : await session.client.resolveOwn(name, identity).catch(() => record);
  session.result(recordAsJson(shown), ...describeRecord(shown, ""));
  if (session.json) return;
  const word = nameArgument(name);
  tell(`The secret keys are in ${keyring.folder}. Back them up with: densys export ${word}`);
  tell(
    `A lost or stolen key loses the name. To be able to take it back, run: densys recovery create ${word}`,
  );
}

/** The local key that holds the name already, as after an interruption, or else the newest. */
async function keyToProvision(
  session: Session,
  name: string,
  options: NewKeyOptions,
): Promise<Identity> {
  const keyring = session.keyring(name);
  const existing = await session
    .unpinned()
    .resolve(name)
    .catch((error) => {
      if (!hasReason(error, "name_not_found")) throw error;
    });
  if (!existing) {
    const identity = await ensureKey(keyring, name, options);
    await refuseExposedKey(identity);
    return keyring.complete(identity);
  }
  const holder = (await keyring.list()).find(({ publicKey }) =>
    samePublicKey(publicKey, existing.owner),
  );
  if (!holder) {
    throw new DensysError(
      "name_taken",
      `the name ${quote(name)} is taken; ${(await keysElsewhere(session.server, name)) ?? "choose another, or import its key"}`,
    );
  }
  checkScheme(name, holder, options.scheme);
  if (options.protect) await keyring.ensureProtected();
  return encryptionKeyOf(existing.files.key.content).length > 0 ? holder : keyring.complete(holder);
}

async function put(
  session: Session,
  name: string,
  file: FileName,
  path: string | undefined,
  options: PutOptions,
): Promise<void> {
  if (file === "pki")
    return putPki(session, name, path, options).then(
      async () => void (await session.awaitLog(name)),
    );
  if (options.dropCertifications) throw new UsageError("--drop-certifications is for pki only");
  const owner = await session.owner(name);
  const content = await readInput(path, MAX_ARMORED_BYTES);
  if (file === "key") checkIsKeyFileOf(owner, content);
  const client =
    file === "gua" ? await clientAt(session, parseGua(content).address) : session.client;
  const revision = await client.put(name, file, content, owner);
  if (file === "key") await session.awaitLog(name);
  session.result(
    { name, file, revision },
    `Published ${file} of ${quote(name)} as revision ${revision}.`,
  );
}

function checkIsKeyFileOf({ publicKey }: Identity, content: Uint8Array): void {
  if (equalBytes(content.subarray(0, KEY_BYTES), publicKey.key)) return;
  throw new DensysError(
    "invalid_content",
    `a key file starts with the owner's public key, ${toHex(publicKey.key)}, as raw bytes; to change that key, use densys rotate`,
  );
}

/** Sends from `address` if this machine can. If not, the server says what it saw in its place. */
async function clientAt(session: Session, address: string): Promise<Densys> {
  const route = await findRoute(session.server, { address }).catch(() => undefined);
  return route ? session.clientWith({ transport: transportAlong(route) }) : session.client;
}

async function remove(
  session: Session,
  name: string,
  file: FileName,
  { yes }: { yes?: boolean },
): Promise<void> {
  const owner = await session.owner(name);
  if (file === "key" && !yes) {
    await confirm(`Delete the name ${quote(name)} and all its files, so that anyone can take it?`);
  }
  const revision = await session.client.delete(name, file, owner);
  if (file !== "gua") await session.awaitLog(name);
  const what = file === "key" ? "the name" : `${file} of`;
  session.result({ name, file, revision }, `Deleted ${what} ${quote(name)}.`);
}
