import type { Densys } from "../client/index.js";
import { DensysError, hasReason } from "../protocol/base/errors.js";
import { nameArgument, quote } from "../protocol/base/text.js";
import { parseGua } from "../protocol/records/gua.js";
import { type SshHostKey, sshHostKeysOf } from "../protocol/records/ssh-host-keys.js";

export interface Location {
  address: string;
  /** Whether the owner key signed it. If not, it is the server's word. */
  verified: boolean;
  /** Only ever from a verified file. */
  hostKeys: SshHostKey[];
}

/** Where a device has said that it is. */
export async function locate(client: Densys, name: string): Promise<Location> {
  const { content, verified } = await client.get(name, "gua").catch((error) => {
    if (!hasReason(error, "file_not_found")) throw error;
    throw new DensysError("file_not_found", `${quote(name)} has no address; ${runThere(name)}`);
  });
  const hostKeys = verified ? sshHostKeysOf(content) : [];
  return { address: parseGua(content).address, verified, hostKeys };
}

/** `gua` has no host key that can be trusted, though the name itself has checked out. */
export class NoHostKeys extends DensysError {}

/** The same for a device to log in to, which needs host keys that its owner has signed. */
export async function locateSshd(client: Densys, name: string): Promise<Location> {
  const location = await locate(client, name).catch((error) => {
    throw hasReason(error, "file_not_found") ? new NoHostKeys(error.reason, error.message) : error;
  });
  if (location.hostKeys.length > 0) return location;
  const advice = runThere(name, "--ssh ");
  throw location.verified
    ? new NoHostKeys("file_not_found", `${quote(name)} has published no ssh host key; ${advice}`)
    : new NoHostKeys(
        "not_verified",
        `gua of ${quote(name)} has no proof, as after a rotation, so no host key in it can be trusted; ${advice}`,
      );
}

export function unprovenAddress(name: string): DensysError {
  return new DensysError(
    "not_verified",
    `the address of ${quote(name)} has no proof, so it is the server's word; ${runThere(name)}`,
  );
}

function runThere(name: string, flags = ""): string {
  return `on that device, run: densys announce ${flags}${nameArgument(name)}`;
}
