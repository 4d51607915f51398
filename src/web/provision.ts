import { writeBound } from "../client/bound-write.js";
import type { Connection } from "../client/connection.js";
import type { Identity, PublicKey } from "../client/index.js";
import {
  checkIsOurs,
  claimName,
  keyToPublish,
  type ProvisionOptions,
  publicKeyOf,
} from "../client/provision.js";
import { type Claim, claimOfRecord } from "../client/record.js";
import { foldName } from "../protocol/name.js";

/**
 * `Densys.provision` without pins or the log. They would make the page larger, and protect nothing
 * in code that comes from the server. Gives the name as it is displayed.
 */
export async function provisionName(
  connection: Connection,
  name: string,
  owner: Identity | PublicKey,
  options: ProvisionOptions,
): Promise<string> {
  await claimName(connection, name, publicKeyOf(owner), options);
  let displayName = name;
  const read = async (): Promise<Claim> => {
    const { record } = await connection.call((rpc, call) => rpc.getRecord({ name }, call));
    displayName = record?.displayName ?? name;
    return claimOfRecord(foldName(name), record);
  };
  const claim = await read();
  checkIsOurs(claim, publicKeyOf(owner));
  const plan = keyToPublish(claim, owner);
  if (plan) await writeBound(connection, { signer: plan.signer, read, change: () => plan.change });
  return displayName;
}
