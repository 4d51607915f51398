import { existsSync } from "node:fs";
import { join } from "node:path";
import { Identity, type Resolved, type ResolvedFile } from "../../../client/index.js";
import { tailOnRotation } from "../../../client/owner/key-tail.js";
import { concatBytes, toHex } from "../../../protocol/base/bytes.js";
import type { Scheme } from "../../../protocol/base/eddsa.js";
import { nameArgument, quote } from "../../../protocol/base/text.js";
import { keyFingerprint } from "../../../protocol/signing/fingerprint.js";
import { writePrivateFile } from "../../home/private-file.js";
import { UsageError } from "../../io/failure.js";
import { tell, warn } from "../../io/terminal.js";
import {
  addPastKeys,
  beginRotation,
  endRotation,
  pastKeys,
  pendingRotation,
} from "../../keys/past-keys.js";
import { findKey, refuseToUse, type Standing, statusOf } from "../../keys/published-keys.js";
import { checkReadScheme } from "../../keys/secret-formats.js";
import { keyAsJson } from "../common/describe.js";
import type { Session } from "../common/session.js";
import { addMissing, readImport } from "../keys/importing.js";

export interface RotateOptions {
  scheme?: Scheme;
  to?: string;
}

export async function rotate(
  session: Session,
  name: string,
  { scheme, to }: RotateOptions,
): Promise<void> {
  const keyring = session.keyring(name);
  const owner = await session.owner(name);
  const record = await session.client.resolveOwn(name, owner);
  const formerKeys = (await session.client.formerKeys(name)).map(({ key }) => toHex(key));
  const standing = { record, formerKeys };
  const pending = await pendingRotation(keyring.folder);
  const waiting = to
    ? await chosenKey(session, name, to, scheme)
    : findWaitingKey(
        await keyring.list(),
        standing,
        await pastKeys(keyring.folder),
        pending?.to,
        scheme,
      );
  const finish = async (revision: number, heir: Identity, warnings: string[]): Promise<void> => {
    const fingerprint =
      revision === record.revision
        ? record.fingerprint
        : keyFingerprint(heir.publicKey.scheme, heir.keyFile);
    session.result(
      { name, revision, ...keyAsJson(heir.publicKey), fingerprint },
      `${quote(name)} now belongs to ${toHex(heir.publicKey.key)}${waiting ? ", which was waiting here" : ""}.`,
      `Its fingerprint is ${fingerprint}.`,
    );
    for (const warning of warnings) warn(warning);
    await endRotation(keyring.folder);
  };

  if (waiting && statusOf(waiting.publicKey, standing) === "current") {
    warn(
      "that rotation was made earlier, and nothing has changed; for a new key, run densys rotate again",
    );
    const isPending = pending?.to === toHex(waiting.publicKey.key);
    return finish(record.revision, waiting, isPending ? pending.warnings : []);
  }
  if (waiting) await refuseToUse(waiting, standing);
  if (waiting && statusOf(waiting.publicKey, standing) === "former")
    warn("this key has owned the name before; whoever has a copy of it gets the name too");
  const heir = await (waiting
    ? keyring.complete(waiting)
    : keyring.add(Identity.generate(scheme ?? owner.publicKey.scheme)));
  const keyFile = concatBytes(heir.keyFile, await extraKeyBytes(record, keyring.folder));
  const warnings = warningsAfterRotating(name, record);
  await addPastKeys(keyring.folder, [owner]);
  await beginRotation(keyring.folder, { to: toHex(heir.publicKey.key), warnings });
  const revision = await session.client.rotate(name, owner, heir, keyFile);
  await finish(revision, heir, warnings);
  if (!session.json)
    tell(`Earlier backups lack the new secrets: densys export ${nameArgument(name)}`);
}

async function chosenKey(
  session: Session,
  name: string,
  to: string,
  scheme?: Scheme,
): Promise<Identity> {
  const local = findKey(await session.identities(name), to);
  if (local) {
    checkReadScheme(local, scheme);
    return local;
  }
  if (to !== "-" && !existsSync(to)) {
    // Not quoted, since it may be a secret.
    throw new UsageError(
      `--to is neither a key of ${quote(name)} here nor a file; see densys list, or import its secret first`,
    );
  }
  const { identities } = await readImport(session, name, to, { scheme });
  return addMissing(session.keyring(name), identities);
}

function warningsAfterRotating(name: string, { files: { pki, gua } }: Resolved): string[] {
  return [
    ...(pki ? [fateOfOpenPgpKey(pki)] : []),
    ...(gua ? [`gua has lost its proof; to renew it: densys announce ${nameArgument(name)}`] : []),
  ];
}

function fateOfOpenPgpKey({ revoked }: ResolvedFile): string {
  const forPeers = revoked
    ? "the keyserver keeps its revocation, so gpg --refresh-keys still gets that"
    : "that does not revoke the OpenPGP key, and whoever has a copy still takes it as valid";
  return `pki belonged to the old key and was removed; ${forPeers}`;
}

/** The key of an unfinished rotation, or else the newest unused one that came after the owner's. */
function findWaitingKey(
  keys: Identity[],
  standing: Standing,
  past: string[],
  pendingKey: string | undefined,
  scheme?: Scheme,
): Identity | undefined {
  const statuses = keys.map(({ publicKey }) => statusOf(publicKey, standing));
  const pending = keys.find(
    ({ publicKey }, index) => toHex(publicKey.key) === pendingKey && statuses[index] !== "former",
  );
  const newer = keys.slice(0, statuses.lastIndexOf("current"));
  const candidates = newer.filter((_, index) => statuses[index] === "unused");
  const unused = candidates.find(({ publicKey }) => !past.includes(toHex(publicKey.key)));
  const fitting = [pending, unused].find(
    (key) => key && (!scheme || key.publicKey.scheme === scheme),
  );
  if (unused && !fitting)
    warn(`passing over the unused ${unused.publicKey.scheme} key here, to make an ${scheme} one`);
  else if (candidates[0] && !fitting)
    warn(
      `passing over ${toHex(candidates[0].publicKey.key)}, which was replaced here or came from a backup; only --to hands the name to such a key`,
    );
  return fitting;
}

/** What follows the two keys in the new key file. If any is left out, the old file is saved. */
async function extraKeyBytes({ files, revision }: Resolved, folder: string): Promise<Uint8Array> {
  const { kept, lost } = tailOnRotation(files.key);
  if (lost === 0) return kept;
  const path = join(folder, `key-file-at-revision-${revision}.bin`);
  await writePrivateFile(path, "replace", (file) => file.writeFile(files.key.content));
  warn(
    `the key file's last ${lost} bytes have no proof and are left out; the file is saved as ${path}`,
  );
  return kept;
}

export async function undoRotation(session: Session, name: string): Promise<void> {
  const { undo } = await session.unpinned().resolve(name);
  // With nothing to undo, any key will do to hear the server say why.
  const previous = undo
    ? await session.identityFor(name, undo.previousKey)
    : (await session.identities(name))[0];
  const revision = await session.client.undoRotation(name, previous);
  session.result(
    { name, revision, ...keyAsJson(previous.publicKey) },
    `${quote(name)} belongs to ${toHex(previous.publicKey.key)} again.`,
  );
}
