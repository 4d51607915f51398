import { fitOpenPgpKey } from "../../../client/claims/openpgp-key.js";
import { dropCertifications, readOpenPgpKey } from "../../../client/index.js";
import { DensysError, hasReason } from "../../../protocol/base/errors.js";
import { MAX_FILE_BYTES } from "../../../protocol/base/limits.js";
import { quote } from "../../../protocol/base/text.js";
import { loneRevocationOf } from "../../../protocol/pki/key-revocation.js";
import { MAX_EXPORT_BYTES } from "../../../protocol/pki/minimal.js";
import { pkiTooLarge } from "../../../protocol/records/files.js";
import { explain } from "../../io/failure.js";
import { readInput } from "../../io/input.js";
import { agrees, warn } from "../../io/terminal.js";
import type { Session } from "../common/session.js";

export interface PutOptions {
  dropCertifications?: boolean;
}

/** Publishes an OpenPGP key, or its revocation, which needs no secret key. */
export async function putPki(
  session: Session,
  name: string,
  path: string | undefined,
  options: PutOptions,
): Promise<void> {
  const input = await readInput(path, MAX_EXPORT_BYTES, pkiTooLarge);
  if (loneRevocationOf(input)) return revoke(session, name, input);
  // Read here first, so that a secret key given by mistake never leaves the machine.
  const { content, revoked } = readOpenPgpKey(input);
  const owner = await session.owner(name).catch((error) => {
    if (!revoked) throw error;
  });
  if (!owner) return revoke(session, name, content);
  try {
    const fitting = await shortened(content, options);
    const revision = await session.client.put(name, "pki", fitting, owner);
    session.result(
      { name, file: "pki", revision },
      `Published pki of ${quote(name)} as revision ${revision}.`,
    );
  } catch (error) {
    if (!revoked || !hasReason(error, "too_large", "bad_signature")) throw error;
    warn(`${explain(error)}. The revocation goes unsigned instead`);
    await revoke(session, name, content);
  }
}

async function revoke(session: Session, name: string, file: Uint8Array): Promise<void> {
  const { revision, notice } = await session.client.revokeOpenPgpKey(name, file);
  session.result(
    { name, file: "pki", revision, revoked: true, notice },
    `Published the revocation of the OpenPGP key of ${quote(name)}${notice ? `; ${notice}` : ""}.`,
  );
}

async function shortened(content: Uint8Array, options: PutOptions): Promise<Uint8Array> {
  if (options.dropCertifications) return dropCertifications(content);
  const shorter = fitOpenPgpKey(content);
  if (!shorter) throw pkiTooLarge(content.length);
  if (shorter === content) return content;
  const question = `The key is ${content.length} bytes, and a pki file holds ${MAX_FILE_BYTES}. Publish it without other people's certifications (and, if need be, replaced self-signatures and expired subkeys), as ${shorter.length} bytes?`;
  if (await agrees(question)) return shorter;
  throw new DensysError(
    "too_large",
    `${pkiTooLarge(content.length).message}, or add --drop-certifications, which makes it ${shorter.length} bytes`,
  );
}
