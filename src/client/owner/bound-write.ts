import type { CallOptions } from "@connectrpc/connect";
import { equalBytes, NO_BYTES } from "../../protocol/base/bytes.js";
import { createSignature, samePublicKey } from "../../protocol/base/eddsa.js";
import { DensysError, hasReason } from "../../protocol/base/errors.js";
import type { FileName } from "../../protocol/records/files.js";
import { WIRE_FILES, WIRE_SCHEMES } from "../../protocol/records/wire.js";
import { type Change, encodeStatement } from "../../protocol/signing/statement.js";
import type { Claim } from "../claims/claim.js";
import type { Identity } from "../keys/identity.js";
import { type Connection, type Rpc, sleep } from "../net/connection.js";
import { checkIsOwner } from "../pins/anchor.js";

const MAX_CONFLICTS = 30;

export interface WritePlan {
  signer: Identity;
  /** The new owner, for a rotation. */
  successor?: Identity;
  /** These two are asked again after each conflict. */
  read: () => Promise<Claim>;
  change: (current: Claim) => Change;
  /** Whether the change builds on the stored file, so that a later write does not make it moot. */
  isEdit?: boolean;
  /** For an edit: the signer's own part of the latest change. */
  ownPart?: () => Uint8Array | undefined;
}

/** Lets a journal follow the attempts. */
export interface WriteObserver {
  /** Runs one attempt. `send` calls `onDoubt` if it repeats a request that may have been made. */
  attempt(
    current: Claim,
    change: Change,
    send: (onDoubt?: () => void) => Promise<unknown>,
  ): Promise<unknown>;
  /** An attempt's reply was lost, and a later answer shows that it was made. */
  shown?(current: Claim, change: Change): Promise<void>;
}

/**
 * Signs a change for the name's next revision and sends it. A lost reply is met by sending the
 * same request again, and a conflict by reading the name and signing anew.
 *
 * Returns what is now known about the name.
 */
export async function writeBound(
  connection: Connection,
  plan: WritePlan,
  observer: WriteObserver = { attempt: (_current, _change, send) => send() },
): Promise<Claim> {
  let current = await plan.read();
  for (let conflicts = 1; ; conflicts++) {
    const change = plan.change(current);
    const { send, outcome } = prepare(plan, current, change);
    if (change.operation !== "undo") checkIsOwner(current, plan.signer.publicKey);
    let inDoubt = false;
    const shown = async (): Promise<Claim> => {
      await observer.shown?.(current, change);
      return outcome;
    };
    try {
      await observer.attempt(current, change, (onDoubt) =>
        connection.call(send, () => {
          inDoubt = true;
          onDoubt?.();
        }),
      );
      return outcome;
    } catch (error) {
      const deletedName = change.operation === "delete" && change.file === "key";
      if (inDoubt && deletedName && hasReason(error, "name_not_found")) return shown();
      if (!hasReason(error, "stale_revision") || conflicts === MAX_CONFLICTS) throw error;

      await sleep(Math.random() * 20 * conflicts);
      const latest = await plan.read();
      // A name that was provisioned again is not the one that the caller meant.
      if (!equalBytes(latest.registrationId, current.registrationId)) {
        if (inDoubt && deletedName) return shown();
        throw error;
      }
      const fate = inDoubt ? outcomeOfLostWrite(change, current, outcome, latest) : "not made";
      if (fate === "made") return shown();
      if (fate === "overtaken") {
        // Made or not, the later write stands. Making ours now would undo that one.
        if (!plan.isEdit) return { ...outcome, files: {} };
        throw new DensysError(
          "stale_revision",
          "the edit's reply was lost, and the file has changed since; read it to see whether the edit is there",
        );
      }
      current = latest;
    }
  }
}

/** What became of a change whose reply was lost, and whose repeat was then stale. */
function outcomeOfLostWrite(
  change: Change,
  before: Claim,
  intended: Claim,
  after: Claim,
): "made" | "not made" | "overtaken" {
  // Had ours made the current revision, the repeat would have succeeded.
  if (after.revision === intended.revision || !samePublicKey(after.owner, intended.owner))
    return "not made";
  if (change.operation === "rotate" || change.operation === "undo") return "made";
  if (!("file" in change) || (change.operation === "delete" && change.file === "key"))
    return "not made";
  const [proof, ours] = [after, intended].map(({ files }) => files[change.file]?.proof);
  if (proof?.revision === intended.revision) {
    return ours && equalBytes(proof.signature, ours.signature) ? "made" : "not made";
  }
  return hasChanged(change.file, before, after) ? "overtaken" : "not made";
}

function hasChanged(file: FileName, before: Claim, after: Claim): boolean {
  const [was, is] = [before.files[file], after.files[file]];
  return (
    was?.proof?.revision !== is?.proof?.revision ||
    !equalBytes(was?.content ?? NO_BYTES, is?.content ?? NO_BYTES)
  );
}

function prepare(
  { signer, successor }: WritePlan,
  { name, registrationId, revision: current, recovery }: Claim,
  change: Change,
): { send: (rpc: Rpc, options: CallOptions) => Promise<unknown>; outcome: Claim } {
  const revision = current + 1;
  const statement = encodeStatement({ name, registrationId, revision }, change);
  const signWith = ({ publicKey, seed }: Identity): Uint8Array =>
    createSignature(publicKey.scheme, seed, statement);
  const signature = signWith(signer);
  const boundSignature = { registrationId, revision: BigInt(revision), signature };
  const authorization = { case: "boundSignature", value: boundSignature } as const;
  const owner = (successor ?? signer).publicKey;
  const outcome = (files: Claim["files"] = {}): Claim => ({
    name,
    registrationId,
    revision,
    owner,
    recovery,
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
      const newKeySignature = signWith(successor as Identity);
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
