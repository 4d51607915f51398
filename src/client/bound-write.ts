import type { CallOptions } from "@connectrpc/connect";
import { equalBytes, NO_BYTES } from "../protocol/bytes.js";
import { createSignature, samePublicKey } from "../protocol/eddsa.js";
import { hasReason } from "../protocol/errors.js";
import type { FileName } from "../protocol/files.js";
import type { FoldedName } from "../protocol/name.js";
import { type Change, encodeStatement } from "../protocol/statement.js";
import { WIRE_FILES, WIRE_SCHEMES } from "../protocol/wire.js";
import { type Connection, type Rpc, sleep } from "./connection.js";
import type { Identity } from "./identity.js";
import { type Claim, claimOfRecord } from "./record.js";

const MAX_CONFLICTS = 30;

export interface WritePlan {
  name: FoldedName;
  signer: Identity;
  /** The new owner, for a rotation. */
  heir?: Identity;
  /** Asked again after each conflict. */
  change: (current: Claim) => Change;
}

/**
 * Signs a change for the name's next revision and sends it. A lost reply is met by sending the
 * same request again, and a conflict by reading the name and signing anew.
 *
 * Returns what is now known about the name.
 */
export async function writeBound(connection: Connection, plan: WritePlan): Promise<Claim> {
  let current = await fetchClaim(connection, plan.name);
  for (let conflicts = 1; ; conflicts++) {
    const change = plan.change(current);
    const { send, outcome } = prepare(plan, current, change);
    let inDoubt = false;
    try {
      await connection.call(send, () => {
        inDoubt = true;
      });
      return outcome;
    } catch (error) {
      const deletedName = change.operation === "delete" && change.file === "key";
      if (inDoubt && deletedName && hasReason(error, "name_not_found")) return outcome;
      if (!hasReason(error, "stale_revision") || conflicts === MAX_CONFLICTS) throw error;

      await sleep(Math.random() * 20 * conflicts);
      const latest = await fetchClaim(connection, plan.name);
      // A name that was provisioned again is not the one that the caller meant.
      if (!equalBytes(latest.registrationId, current.registrationId)) {
        if (inDoubt && deletedName) return outcome;
        throw error;
      }
      if (inDoubt && isOvertaken(plan, change, current, latest)) {
        return { ...outcome, files: {} };
      }
      current = latest;
    }
  }
}

export async function fetchClaim(connection: Connection, name: FoldedName): Promise<Claim> {
  const { record } = await connection.call((rpc, options) => rpc.getRecord({ name }, options));
  return claimOfRecord(name, record);
}

/**
 * Whether a change whose reply was lost must not be made again: it has been made, or a later
 * write to the same file has. Repeating it then would undo that later write.
 */
function isOvertaken(
  { signer, heir }: WritePlan,
  change: Change,
  before: Claim,
  after: Claim,
): boolean {
  if (!samePublicKey(after.owner, (heir ?? signer).publicKey)) return false;
  if (change.operation === "rotate" || change.operation === "undo") return true;
  if (change.operation === "put") return hasChanged(change.file, before, after);
  return (
    change.operation === "delete" && change.file !== "key" && hasChanged(change.file, before, after)
  );
}

function hasChanged(file: FileName, before: Claim, after: Claim): boolean {
  const [was, is] = [before.files[file], after.files[file]];
  return (
    was?.proof?.revision !== is?.proof?.revision ||
    !equalBytes(was?.content ?? NO_BYTES, is?.content ?? NO_BYTES)
  );
}

function prepare(
  { name, signer, heir }: WritePlan,
  { registrationId, revision: current }: Claim,
  change: Change,
): { send: (rpc: Rpc, options: CallOptions) => Promise<unknown>; outcome: Claim } {
  const revision = current + 1;
  const statement = encodeStatement({ name, registrationId, revision }, change);
  const signWith = ({ publicKey, seed }: Identity): Uint8Array =>
    createSignature(publicKey.scheme, seed, statement);
  const signature = signWith(signer);
  const boundSignature = { registrationId, revision: BigInt(revision), signature };
  const authorization = { case: "boundSignature", value: boundSignature } as const;
  const owner = (heir ?? signer).publicKey;
  const outcome = (files: Claim["files"] = {}): Claim => ({
    name,
    registrationId,
    revision,
    owner,
    files,
  });

  switch (change.operation) {
    case "put": {
      const { operation, file, content } = change;
      const request = { name, file: WIRE_FILES[file], content, authorization };
      return {
        send: (rpc, options) => rpc.put(request, options),
        outcome: outcome({ [file]: { content, proof: { operation, revision, signature } } }),
      };
    }
    case "delete": {
      const request = { name, file: WIRE_FILES[change.file], authorization };
      return {
        send: (rpc, options) => rpc.delete(request, options),
        outcome: outcome({ [change.file]: null }),
      };
    }
    case "rotate": {
      const { operation, scheme, content } = change;
      const newKeySignature = signWith(heir as Identity);
      const request = {
        name,
        content,
        scheme: WIRE_SCHEMES[scheme],
        boundSignature,
        newKeySignature,
      };
      return {
        send: (rpc, options) => rpc.rotate(request, options),
        outcome: outcome({
          key: { content, proof: { operation, revision, signature: newKeySignature } },
        }),
      };
    }
    case "undo":
      return {
        send: (rpc, options) => rpc.undoRotation({ name, boundSignature }, options),
        outcome: outcome(),
      };
    case "lock":
    case "unlock": {
      const request = { name, locked: change.operation === "lock", boundSignature };
      return { send: (rpc, options) => rpc.setLock(request, options), outcome: outcome() };
    }
  }
}
