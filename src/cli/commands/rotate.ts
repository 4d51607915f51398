import { join } from "node:path";
import { Identity, type Resolved, type ResolvedFile } from "../../client/index.js";
import { concatBytes, NO_BYTES, toHex } from "../../protocol/bytes.js";
import { type Scheme, samePublicKey } from "../../protocol/eddsa.js";
import { KEY_BYTES } from "../../protocol/limits.js";
import { nameArgument, quote } from "../../protocol/text.js";
import { keyAsJson } from "../describe.js";
import { writePrivateFile } from "../private-file.js";
import type { Session } from "../session.js";
import { warn } from "../terminal.js";

export async function rotate(
  session: Session,
  name: string,
  scheme: Scheme | undefined,
): Promise<void> {
  const record = await session.clientWith().resolve(name);
  const owner = await session.identityFor(name, record.owner.key);
  const keyring = session.keyring(name);
  const waiting = await findWaitingKey(session, name, owner, scheme);
  const heir = await (waiting
    ? keyring.complete(waiting)
    : keyring.add(Identity.generate(scheme ?? record.owner.scheme)));
  const keyFile = concatBytes(heir.keyFile, await extraKeyBytes(record, keyring.folder));
  const revision = await session.client.rotate(name, owner, heir, keyFile);
  session.result(
    { name, revision, ...keyAsJson(heir.publicKey) },
    `${quote(name)} now belongs to ${toHex(heir.publicKey.key)}${waiting ? ", which was waiting here" : ""}.`,
  );
  if (record.files.pki) warn(fateOfOpenPgpKey(record.files.pki));
  if (record.files.gua)
    warn(`gua has lost its proof; to renew it: densys announce ${nameArgument(name)}`);
}

function fateOfOpenPgpKey({ revoked }: ResolvedFile): string {
  const forPeers = revoked
    ? "the keyserver keeps its revocation, so gpg --refresh-keys still gets that"
    : "that does not revoke the OpenPGP key, and whoever has a copy still takes it as valid";
  return `pki belonged to the old key and was removed; ${forPeers}`;
}

/** The newest key, if it has never owned the name: imported, or left by an interrupted rotation. */
async function findWaitingKey(
  session: Session,
  name: string,
  owner: Identity,
  scheme?: Scheme,
): Promise<Identity | undefined> {
  const [newest] = await session.identities(name);
  const used = [owner.publicKey, ...(await session.client.history(name)).map(({ from }) => from)];
  if (used.some((key) => samePublicKey(key, newest.publicKey))) return undefined;
  if (!scheme || newest.publicKey.scheme === scheme) return newest;
  warn(`passing over the unused ${newest.publicKey.scheme} key here, to make an ${scheme} one`);
  return undefined;
}

/** What follows the two keys is kept, unless signing it would turn the server's word into proof. */
async function extraKeyBytes({ files, revision }: Resolved, folder: string): Promise<Uint8Array> {
  const { content, verified } = files.key;
  const extra = content.subarray(2 * KEY_BYTES);
  if (verified || extra.length === 0) return extra;
  const path = join(folder, `key-file-at-revision-${revision}.bin`);
  await writePrivateFile(path, "replace", (file) => file.writeFile(content));
  warn(
    `the key file's last ${extra.length} bytes have no proof and are left out; the file is saved as ${path}`,
  );
  return NO_BYTES;
}

export async function undoRotation(session: Session, name: string): Promise<void> {
  const { undo } = await session.clientWith().resolve(name);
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
