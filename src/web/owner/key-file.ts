import { type KeyExport, needsPassphrase, readKeyExport } from "../../client/index.js";
import { isOpenPgp, readOpenPgpSecret } from "../../client/openpgp-secret.js";
import { refuseAgeIdentity, unreadable } from "../../client/secret-file.js";
import { decodeText } from "../../protocol/text.js";
import { readFile } from "./files.js";

/** Room for over ten thousand rotations. */
const MAX_KEY_FILE_BYTES = 8 * 2 ** 20;

const notAKeyFile = (): Error =>
  new Error(
    "this is not a densys key file; choose the one that you downloaded with the name, one from densys export, or a gpg secret export",
  );

/** Reads a densys key file or a gpg secret export. `passphrase` is called if the file has one. */
export async function readKeyFile(file: File, passphrase: () => string): Promise<KeyExport> {
  const bytes = await readFile(file, MAX_KEY_FILE_BYTES, notAKeyFile());
  if (needsPassphrase(bytes)) return readKeyExport(bytes, passphrase());
  const text = decodeText(bytes);
  if (/"densys-keys?-1"/.test(text)) return readKeyExport(bytes);
  if (isOpenPgp(bytes))
    return { identities: [await readOpenPgpSecret(bytes, { use: (open) => open(passphrase()) })] };
  if (/PRIVATE KEY-----|"densys-protected-key-1"/.test(text)) {
    throw unreadable(
      "is in a form that only the densys command reads; run densys import and then densys export, and choose that file",
    );
  }
  refuseAgeIdentity(text);
  throw notAKeyFile();
}
