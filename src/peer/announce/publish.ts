import {
  type Densys,
  type DensysOptions,
  type Identity,
  type ResolvedFile,
  TrustError,
} from "../../client/index.js";
import type { Edit } from "../../client/owner/edit.js";
import { concatBytes, equalBytes, NO_BYTES, toBytes } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { nameArgument, quote } from "../../protocol/base/text.js";
import { parseGua } from "../../protocol/records/gua.js";
import { compose, type DeviceInfo } from "./compose.js";
import { readHostKeys, SSHD_FOLDER } from "./host-keys.js";

/** What publishing needs from the program that does it. */
export interface Publisher {
  clientWith(options: Partial<DensysOptions>): Densys;
  /** Newest first. */
  identities(name: string): Promise<[Identity, ...Identity[]]>;
  /** Keeps a `gua` file of which text is about to be left out, because nothing vouches for it. */
  saveUnprovenText(name: string, gua: Uint8Array, revision: number): Promise<void>;
  onWarning(warning: string): void;
}

/** Brings a name's `gua` up to date. Gives the file, and whether that took a write. */
export async function publish(
  publisher: Publisher,
  options: Partial<DensysOptions>,
  name: string,
  device: DeviceInfo,
): Promise<{ gua: Uint8Array; changed: boolean }> {
  const client = publisher.clientWith(options);
  const owner = await client.ownerAmong(name, await publisher.identities(name));
  const own = {
    written: await client.writtenHere(name, "gua"),
    machineKeys: await readHostKeys(SSHD_FOLDER).catch(() => []),
  };
  let isPinned = true;
  const record = await client.resolveOwn(name, owner).catch(async (error) => {
    if (!(error instanceof TrustError && error.offeredKey)) throw error;
    // Without text of others, nothing is taken from the server, so an unattended device can stay reachable.
    const offered = await publisher.clientWith({ ...options, pins: new Map() }).resolve(name);
    const { gua } = offered.files;
    if (compose(gua && { ...gua, verified: false }, device, own).losesText) throw error;
    publisher.onWarning(error.message);
    isPinned = false;
    return offered;
  });
  const seen = record.files.gua;
  const withText = (gua?: { content: Uint8Array }): Uint8Array =>
    concatBytes(toBytes(device.address), gua ? parseGua(gua.content).rest : NO_BYTES);
  const first = compose(seen, device, own);
  // The same content without a proof, as a rotation leaves it, is worth a write.
  if (record.address === device.address && seen?.verified && equalBytes(first.gua, withText(seen)))
    return { gua: first.gua, changed: false };
  if (first.losesText) await publisher.saveUnprovenText(name, withText(seen), record.revision);

  let [made, replaced] = [first, seen];
  const update: Edit = (stored) => {
    [made, replaced] = [compose(stored, device, own), stored];
    if (made.losesText && !(first.losesText && equalBytes(withText(stored), withText(seen))))
      throw new DensysError("stale_revision", `gua of ${quote(name)} has just changed; try again`);
    return { content: made.gua, added: made.added };
  };
  await (isPinned
    ? client.edit(name, "gua", update, owner)
    : client.put(name, "gua", made.gua, owner));

  const warning = displacement(name, device, replaced, own.written, made.losesHostKeys);
  if (warning) publisher.onWarning(warning);
  return { gua: made.gua, changed: true };
}

/** A warning if the file that was `replaced` looks like another device's. */
function displacement(
  name: string,
  { address, hostKeys }: DeviceInfo,
  replaced: ResolvedFile | undefined,
  written: Uint8Array,
  losesHostKeys: boolean,
): string | undefined {
  if (!replaced) return undefined;
  const rival = replaced.verified
    ? "; another device may be announcing this name: give each its own, and if none of yours is, run densys rotate"
    : "";
  if (losesHostKeys) {
    const advice = `; to publish this device's: densys announce --ssh ${nameArgument(name)}`;
    return `${quote(name)} had ssh host keys that this device has no record of, and they were taken out${rival}${hostKeys ? "" : advice}`;
  }
  const was = parseGua(replaced.content).address;
  if (written.length === 0 || [address, parseGua(written).address].includes(was)) return undefined;
  return `${quote(name)} was at ${was}, which this device has no record of announcing${rival}`;
}
