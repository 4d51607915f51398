import type { ResolvedFile } from "../../client/index.js";
import { ownPart } from "../../client/state/written.js";
import { concatBytes, NO_BYTES, toBytes } from "../../protocol/base/bytes.js";
import { parseGua } from "../../protocol/records/gua.js";
import {
  formatSshKey,
  type SshHostKey,
  sshHostKeysOf,
  withSshHostKeys,
} from "../../protocol/records/ssh-host-keys.js";
import { keysThatFit } from "./host-keys.js";

/** What a device says about itself. Without `hostKeys`, its published ones stay. */
export interface DeviceInfo {
  address: string;
  hostKeys?: SshHostKey[];
}

/** What a device can vouch for without a signature. */
export interface OwnText {
  /** Its part of the `gua` that it last wrote. */
  written: Uint8Array;
  /** The host keys of its machine. */
  machineKeys: SshHostKey[];
}

interface Composed {
  gua: Uint8Array;
  /** The lines that come from the machine itself, as a `gua` file. */
  added: Uint8Array;
  /** Whether text was left out that has no proof and was not written here. */
  losesText: boolean;
  /** Whether host keys were taken out that are not known to be this device's. */
  losesHostKeys: boolean;
}

/**
 * The `gua` that a device signs in place of `stored`. Text that it did not write stays only while
 * the present owner key has signed it, and such host keys only at the address that they came with.
 */
export function compose(
  stored: Pick<ResolvedFile, "content" | "verified"> | undefined,
  { address, hostKeys }: DeviceInfo,
  { written, machineKeys }: OwnText,
): Composed {
  const before = stored && parseGua(stored.content);
  const all = concatBytes(toBytes(address), before?.rest ?? NO_BYTES);
  const added = withSshHostKeys(toBytes(address), hostKeys ?? machineKeys);
  const own = ownPart("gua", all, written, added);
  const ownKeys = sshHostKeysOf(own);
  const known = [...ownKeys, ...sshHostKeysOf(added)].map(formatSshKey);
  const isKnown = (key: SshHostKey): boolean => known.includes(formatSshKey(key));
  const hasOtherKeys = !sshHostKeysOf(all).every(isKnown);

  let gua = stored?.verified ? all : own;
  const judged = (file: Uint8Array): Uint8Array => (hostKeys ? withSshHostKeys(file, []) : file);
  const losesText = judged(gua).length < judged(all).length;
  if (losesText && parseGua(gua).rest.length === 1) gua = toBytes(address);
  if (hostKeys) gua = withSshHostKeys(gua, keysThatFit(gua, hostKeys));
  else if (hasOtherKeys && before?.address !== address)
    gua = withSshHostKeys(gua, sshHostKeysOf(gua).filter(isKnown));
  const losesHostKeys = hasOtherKeys && sshHostKeysOf(gua).every(isKnown);
  return { gua, added, losesText, losesHostKeys };
}
