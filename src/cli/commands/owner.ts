import type { Command } from "commander";
import type { Densys, FileName, Identity } from "../../client/index.js";
import { findRoute, transportAlong } from "../../peer/route.js";
import { equalBytes, toHex } from "../../protocol/bytes.js";
import { type Scheme, samePublicKey } from "../../protocol/eddsa.js";
import { DensysError, hasReason } from "../../protocol/errors.js";
import { encryptionKeyOf } from "../../protocol/files.js";
import { parseGua } from "../../protocol/gua.js";
import { KEY_BYTES, MAX_ARMORED_BYTES } from "../../protocol/limits.js";
import { quote } from "../../protocol/text.js";
import { describeRecord, recordAsJson } from "../describe.js";
import { UsageError } from "../failure.js";
import { readInput } from "../input.js";
import { type Session, withSession } from "../session.js";
import { confirm, progress, tell, warn } from "../terminal.js";
import { define, fileArgument, schemeOption } from "./define.js";
import { checkScheme, ensureKey } from "./keys.js";
import { type PutOptions, putPki } from "./put-pki.js";
import { rotate, undoRotation } from "./rotate.js";

export function addOwnerCommands(program: Command): void {
  define(program, "provision <name>", "claim a name, making its keys if it has none", [
    "densys provision alice",
    "DENSYS_INVITE_TOKEN=... densys provision sensor-7    # without the CAPTCHA",
  ])
    .addOption(schemeOption("how a new key signs (default: ed25519)"))
    .action(withSession(provision));

  define(program, "put <name>", "publish a file, from a path or stdin", [
    "gpg --export alice@example.org | densys put alice pki",
    "densys put alice pki ~/.gnupg/openpgp-revocs.d/FINGERPRINT.rev    # revokes the key",
    "densys put alice key keys.bin",
  ])
    .addArgument(fileArgument("<file>"))
    .argument("[path]", "where to read it (default: stdin)")
    .option("--drop-certifications", "publish pki without other people's certifications")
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
    "densys rotate alice --undo",
  ])
    .addOption(
      schemeOption("how the new key signs (default: as the present one)").conflicts("undo"),
    )
    .option("--undo", "take the name back after a bare rotation")
    .action(
      withSession((session, name: string, { undo, scheme }: { undo?: boolean; scheme?: Scheme }) =>
        undo ? undoRotation(session, name) : rotate(session, name, scheme),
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

async function provision(
  session: Session,
  name: string,
  { scheme }: { scheme?: Scheme },
): Promise<void> {
  // This is what Node makes of an argument in another encoding.
  if (name.includes("\ufffd"))
    throw new UsageError("the name is not valid UTF-8; check the terminal's encoding");
  const keyring = session.keyring(name);
  const identity = await keyToProvision(session, name, scheme);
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
    warn(
      "the published encryption key is not the one here; add its secret with densys import --encryption-key",
    );
  }
  session.result(recordAsJson(record), ...describeRecord(record));
  if (!session.json)
    tell(`The secret keys are in ${keyring.folder}. Back them up: nobody can reset them.`);
}

/** The local key that holds the name already, as after an interruption, or else the newest. */
async function keyToProvision(session: Session, name: string, scheme?: Scheme): Promise<Identity> {
  const keyring = session.keyring(name);
  const existing = await session
    .clientWith()
    .resolve(name)
    .catch((error) => {
      if (!hasReason(error, "name_not_found")) throw error;
    });
  if (!existing) return keyring.complete(await ensureKey(session, name, scheme));
  const holder = (await keyring.list()).find(({ publicKey }) =>
    samePublicKey(publicKey, existing.owner),
  );
  if (!holder) {
    throw new DensysError(
      "name_taken",
      `the name ${quote(name)} is taken; choose another, or import its key`,
    );
  }
  checkScheme(name, holder, scheme);
  return encryptionKeyOf(existing.files.key.content).length > 0 ? holder : keyring.complete(holder);
}

async function put(
  session: Session,
  name: string,
  file: FileName,
  path: string | undefined,
  options: PutOptions,
): Promise<void> {
  if (file === "pki") return putPki(session, name, path, options);
  if (options.dropCertifications) throw new UsageError("--drop-certifications is for pki only");
  const owner = await session.owner(name);
  const content = await readInput(path, MAX_ARMORED_BYTES);
  if (file === "key") checkIsKeyFileOf(owner, content);
  const client =
    file === "gua" ? await clientAt(session, parseGua(content).address) : session.client;
  const revision = await client.put(name, file, content, owner);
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
  const what = file === "key" ? "the name" : `${file} of`;
  session.result({ name, file, revision }, `Deleted ${what} ${quote(name)}.`);
}
