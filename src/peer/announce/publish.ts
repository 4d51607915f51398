import {
  type Densys,
  type DensysOptions,
  type Identity,
  type Resolved,
  type ResolvedFile,
  TrustError,
} from "../../client/index.js";
import { concatBytes, equalBytes, NO_BYTES, toBytes } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { quote } from "../../protocol/base/text.js";
import { parseGua } from "../../protocol/records/gua.js";
import { type SshHostKey, withSshHostKeys } from "../../protocol/records/ssh-host-keys.js";
import { keysThatFit } from "./host-keys.js";

/** What publishing needs from the program that does it. */
export interface Publisher {
  clientWith(options: Partial<DensysOptions>): Densys;
  /** Newest first. */
  identities(name: string): Promise<[Identity, ...Identity[]]>;
  /** Keeps a `gua` file whose text is about to be left out, because nothing proves it. */
  saveUnprovenText(name: string, gua: Uint8Array, revision: number): Promise<void>;
  onWarning(warning: string): void;
}

/** What a device says about itself. Without `hostKeys`, such lines are text like any other. */
interface DeviceInfo {
  address: string;
  hostKeys?: SshHostKey[];
}

/** Brings a name's `gua` up to date. Gives the file, and whether that took a write. */
export async function publish(
  publisher: Publisher,
  options: Partial<DensysOptions>,
  name: string,
  { address, hostKeys }: DeviceInfo,
): Promise<{ gua: Uint8Array; changed: boolean }> {
  const withText = (text: Uint8Array): Uint8Array => concatBytes(toBytes(address), text);
  const compose = (text: Uint8Array): Uint8Array =>
    hostKeys
      ? withSshHostKeys(withText(text), keysThatFit(withText(text), hostKeys))
      : withText(text);
  const hasOtherText = (gua?: ResolvedFile): boolean =>
    (hostKeys ? withSshHostKeys(textOf(gua), []) : textOf(gua)).length > 1;
  const hasUnprovenText = (gua?: ResolvedFile): boolean =>
    !gua?.verified && !gua?.signedEarlier && hasOtherText(gua);
  // The same content without a proof, as a rotation leaves it, is worth a write.
  const isCurrent = ({ address: published, files: { gua } }: Resolved): boolean =>
    published === address &&
    gua?.verified === true &&
    equalBytes(compose(textOf(gua)), withText(textOf(gua)));

  const client = publisher.clientWith(options);
  const owner = await client.ownerAmong(name, await publisher.identities(name));
  let isPinned = true;
  const record = await client.resolveOwn(name, owner).catch(async (error) => {
    if (!(error instanceof TrustError && error.offeredKey)) throw error;
    // Without text, nothing is taken from the server, so an unattended device can stay reachable.
    const offered = await publisher.clientWith({ ...options, pins: new Map() }).resolve(name);
    if (hasOtherText(offered.files.gua)) throw error;
    publisher.onWarning(error.message);
    isPinned = false;
    return offered;
  });
  const seen = record.files.gua;
  if (isCurrent(record)) return { gua: withText(textOf(seen)), changed: false };
  let gua = compose(NO_BYTES);
  if (!isPinned) {
    await client.put(name, "gua", gua, owner);
    return { gua, changed: true };
  }
  if (hasUnprovenText(seen))
    await publisher.saveUnprovenText(name, withText(textOf(seen)), record.revision);
  const keptOf = (stored?: ResolvedFile): Uint8Array => {
    if (!hasUnprovenText(stored)) return textOf(stored);
    if (hasUnprovenText(seen) && equalBytes(textOf(stored), textOf(seen))) return NO_BYTES;
    throw new DensysError("stale_revision", `gua of ${quote(name)} has just changed; try again`);
  };
  const update = (stored?: ResolvedFile): Uint8Array => {
    gua = compose(keptOf(stored));
    return gua;
  };
  await client.edit(name, "gua", update, owner);
  return { gua, changed: true };
}

/** What follows the address, from its newline on. */
function textOf(gua: ResolvedFile | undefined): Uint8Array {
  return gua ? parseGua(gua.content).rest : NO_BYTES;
}
