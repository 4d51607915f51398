import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { messageOf } from "../../protocol/base/errors.js";
import { MAX_FILE_BYTES } from "../../protocol/base/limits.js";
import { decodeText } from "../../protocol/base/text.js";
import {
  parseSshKey,
  SSH_KEY_TYPES,
  type SshHostKey,
  withSshHostKeys,
} from "../../protocol/records/ssh-host-keys.js";

export const SSHD_FOLDER = "/etc/ssh";

/** The public host keys in sshd's folder, best first, and at least one. */
export async function readHostKeys(folder: string): Promise<SshHostKey[]> {
  let texts: string[];
  try {
    const files = (await readdir(folder)).filter((file) => /^ssh_host_.*key\.pub$/.test(file));
    texts = await Promise.all(
      files.sort().map(async (file) => decodeText(await readFile(join(folder, file)))),
    );
  } catch (error) {
    throw new Error(`cannot read the ssh host keys: ${messageOf(error)}`);
  }
  const keys = texts.flatMap((text) => parseSshKey(text) ?? []);
  if (keys.length > 0)
    return keys.sort((a, b) => SSH_KEY_TYPES.indexOf(a.type) - SSH_KEY_TYPES.indexOf(b.type));
  throw new Error(
    `${folder} has no ssh host key (ssh_host_*_key.pub); install OpenSSH's server, or run: ssh-keygen -A`,
  );
}

/** As many of the keys, from the best on, as `gua` has room for. */
export function keysThatFit(gua: Uint8Array, keys: SshHostKey[]): SshHostKey[] {
  return keys.filter(
    (_, index) => withSshHostKeys(gua, keys.slice(0, index + 1)).length <= MAX_FILE_BYTES,
  );
}
