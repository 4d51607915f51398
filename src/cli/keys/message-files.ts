import { type Identity, open } from "../../client/index.js";
import { DensysError, messageOf } from "../../protocol/errors.js";
import { SIGNATURE_BYTES } from "../../protocol/limits.js";
import { nameArgument, readBinaryFile } from "../../protocol/text.js";
import { readInput } from "../input.js";

const MAX_SIGNATURE_FILE_BYTES = 1024;

/** A detached signature. A file that holds none says nothing about the message. */
export async function readSignature(path: string): Promise<Uint8Array> {
  const unknownForm = (): DensysError =>
    new DensysError(
      "not_verified",
      `the signature file is in no known form, so nothing was checked; give the ${SIGNATURE_BYTES} bytes of a signature, raw or in hex, base32 or base64`,
    );
  const file = await readInput(path, MAX_SIGNATURE_FILE_BYTES, unknownForm);
  const { bytes, kind = "signature" } = readBinaryFile(file, [SIGNATURE_BYTES]) ?? {};
  if (bytes?.length === SIGNATURE_BYTES && kind === "signature") return bytes;
  throw unknownForm();
}

/** Opens a box, or says where a missing encryption secret is to be had. */
export function openBox(name: string, identities: Identity[], box: Uint8Array): Uint8Array {
  try {
    return open(identities, box);
  } catch (error) {
    throw new DensysError("not_verified", `${messageOf(error)}; ${howToGetEncryptionSecret(name)}`);
  }
}

export function howToGetEncryptionSecret(name: string): string {
  const word = nameArgument(name);
  return `a gpg or SSH backup lacks the encryption secret, so run densys export ${word} where the name was provisioned or rotated, and densys import ${word} here (an X25519 secret of your own goes in with --encryption-key)`;
}
