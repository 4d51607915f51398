import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Identity, Resolved, ResolvedFile } from "../../../client/index.js";
import {
  chooseSuccessor,
  type SuccessorChoice,
  tailOnRotation,
} from "../../../client/owner/rotation.js";
import { concatBytes, toHex } from "../../../protocol/base/bytes.js";
import type { Scheme } from "../../../protocol/base/eddsa.js";
import { nameArgument, quote, shellWord } from "../../../protocol/base/text.js";
import { keyFingerprint } from "../../../protocol/signing/fingerprint.js";
import { writePrivateFile } from "../../home/private-file.js";
import { UsageError } from "../../io/failure.js";
import { tell, warn } from "../../io/terminal.js";
import { findKey, refuseExposedKey, statusOf } from "../../keys/published-keys.js";
import {
  addPastKeys,
  beginRotation,
  endRotation,
  pastKeys,
  pendingRotation,
} from "../../keys/rotation-state.js";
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
  const published = { record, formerKeys };
  const pending = await pendingRotation(keyring.folder);
  const choice = to
    ? { successor: await chosenKey(session, name, to, scheme), isNew: false }
    : chooseSuccessor(
        owner,
        {
          keys: (await keyring.list()).map((identity) => ({
            identity,
            status: statusOf(identity.publicKey, published),
          })),
          past: (await pastKeys(keyring.folder)).keys,
          pending: pending?.to,
        },
        scheme,
      );
  warnIfSkipped(choice);
  const waiting = choice.isNew ? undefined : choice.successor;
  const finish = async (
    revision: number,
    successor: Identity,
    warnings: string[],
  ): Promise<void> => {
    const fingerprint =
      revision === record.revision
        ? record.fingerprint
        : keyFingerprint(successor.publicKey.scheme, successor.keyFile);
    session.result(
      { name, revision, ...keyAsJson(successor.publicKey), fingerprint },
      `${quote(name)} now belongs to ${toHex(successor.publicKey.key)}${waiting ? ", which was waiting here" : ""}.`,
      `Its fingerprint is ${fingerprint}.`,
    );
    for (const warning of warnings) warn(warning);
    await endRotation(keyring.folder);
    await session.awaitLog(name);
  };

  if (waiting && statusOf(waiting.publicKey, published) === "current") {
    warn(
      "that rotation was made earlier, and nothing has changed; for a new key, run densys rotate again",
    );
    const isPending = pending?.to === toHex(waiting.publicKey.key);
    return finish(record.revision, waiting, isPending ? pending.warnings : []);
  }
  if (waiting) await refuseExposedKey(waiting, published);
  if (waiting && statusOf(waiting.publicKey, published) === "former")
    warn("this key has owned the name before; whoever has a copy of it gets the name too");
  const successor = await (waiting ? keyring.complete(waiting) : keyring.add(choice.successor));
  const keyFile = concatBytes(successor.keyFile, await ownTail(session, name, record, successor));
  const warnings = warningsAfterRotating(name, record);
  await addPastKeys(keyring.folder, { retired: [toHex(owner.publicKey.key)] });
  await beginRotation(keyring.folder, { to: toHex(successor.publicKey.key), warnings });
  const revision = await session.client.rotate(name, owner, successor, keyFile);
  await finish(revision, successor, warnings);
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
    ...(pki ? [pkiRemovalWarning(pki)] : []),
    ...(gua
      ? [
          `gua has lost its proof; to renew what its device wrote, run there: densys announce ${nameArgument(name)}`,
        ]
      : []),
  ];
}

function pkiRemovalWarning({ revoked }: ResolvedFile): string {
  const forPeers = revoked
    ? "the keyserver keeps its revocation, so gpg --refresh-keys still gets that"
    : "that does not revoke the OpenPGP key, and whoever has a copy still takes it as valid";
  return `pki belonged to the old key and was removed; ${forPeers}`;
}

function warnIfSkipped({ successor, skipped }: SuccessorChoice): void {
  if (!skipped) return;
  const { scheme, key } = skipped.identity.publicKey;
  warn(
    skipped.reason === "other scheme"
      ? `passing over the unused ${scheme} key here, to make an ${successor.publicKey.scheme} one`
      : `passing over ${toHex(key)}, which was replaced here or came from a backup; only --to hands the name to such a key`,
  );
}

/** What the rotation keeps after the two keys. What it leaves out is saved, ready to be put back. */
async function ownTail(
  session: Session,
  name: string,
  { files: { key }, revision }: Resolved,
  successor: Identity,
): Promise<Uint8Array> {
  const written = await session.client.writtenHere(name, "key");
  const { kept, lost } = tailOnRotation(key.content, written);
  if (lost === 0) return kept;
  const path = join(session.keyring(name).folder, `key-file-at-revision-${revision}.bin`);
  const whole = concatBytes(successor.keyFile, key.content.subarray(-lost));
  await writePrivateFile(path, "replace", (file) => file.writeFile(whole));
  warn(
    `the key file's last ${lost} bytes are left out, since this device has no record of writing them; they are saved after the new keys in ${path}; if they are yours, run: densys put ${nameArgument(name)} key ${shellWord(path)}`,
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
  await session.awaitLog(name);
}
