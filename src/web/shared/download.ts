import type { Identity } from "../../client/keys/identity.js";
import { type KeyExport, writeKeyExport, writeLabelledKey } from "../../client/keys/key-export.js";
import { toHex } from "../../protocol/base/bytes.js";
import { element, SERVER } from "./dom.js";

/** At four bytes each, these leave room for the rest within a file name's 255. */
const MAX_NAME_CHARACTERS = 48;
const RELEASE_MS = 60_000;

export function download(fileName: string, content: string | Uint8Array): void {
  const part = typeof content === "string" ? content : Uint8Array.from(content);
  const href = URL.createObjectURL(new Blob([part], { type: "application/octet-stream" }));
  element("a", { href, download: fileName }).click();
  setTimeout(() => URL.revokeObjectURL(href), RELEASE_MS);
}

/** A name as part of a file name, with nothing that a file system or a shell would mind. */
export function fileNamePart(name: string): string {
  const words = name.match(/[\p{L}\p{N}][\p{L}\p{N}\p{M}]*/gu) ?? ["name"];
  const visible = words.join("-").replace(/\p{Default_Ignorable_Code_Point}/gu, "");
  return [...visible].slice(0, MAX_NAME_CHARACTERS).join("");
}

/** The start of the public key tells a name's files apart, once it has had several keys. */
function keyFileName(name: string, { publicKey }: Identity): string {
  return `densys-${fileNamePart(name)}-${toHex(publicKey.key).slice(0, 8)}.secret.json`;
}

/** Saves one key, in the format that every version reads. Gives the file's name. */
export function downloadKey(name: string, identity: Identity): string {
  const fileName = keyFileName(name, identity);
  download(fileName, writeLabelledKey(identity, name, SERVER));
  return fileName;
}

/** Saves a name's secrets, newest first, as `densys export` would. Gives the file's name. */
export async function downloadKeys(
  name: string,
  identities: KeyExport["identities"],
  passphrase?: string,
): Promise<string> {
  const fileName = keyFileName(name, identities[0]) + (passphrase === undefined ? "" : ".age");
  download(fileName, await writeKeyExport({ name, server: SERVER, identities }, passphrase));
  return fileName;
}
