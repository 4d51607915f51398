// relay/ has the relay's rules: who may use it (here), which origins are this server's, which
// process holds a listener, and how much each may take. Only a name's present owner listens or
// calls, and what it has opened ends when it is the owner no longer.

import { equalBytes } from "../../protocol/base/bytes.js";
import { DensysError } from "../../protocol/base/errors.js";
import { KEY_BYTES } from "../../protocol/base/limits.js";
import { quote } from "../../protocol/base/text.js";
import type { FoldedName } from "../../protocol/names/name.js";
import { isExpired } from "../../protocol/records/expiry.js";
import { type RelayPurpose, relayProof } from "../../protocol/signing/channel-proof.js";
import type { ProvenFile, Version } from "../../store/names/lookups.js";
import type { Context } from "../core/context.js";
import { find, nameNotFound, read } from "../core/read.js";
import type { Follower, WatchHub } from "../watch/hub.js";

export interface RelayClaim {
  name: FoldedName;
  /** Made for this connection, which takes one request. */
  nonce: Uint8Array;
  /** One of this server's, by `isOwnOrigin`. */
  origin: string;
  purpose: RelayPurpose;
  signature: Uint8Array;
}

export async function proveOwnership(
  context: Context,
  hub: WatchHub,
  source: string,
  { name, nonce, origin, purpose, signature }: RelayClaim,
): Promise<Ownership> {
  const row = await read(context, context.store.lookups.provenFile.key, name);
  if (!row) throw nameNotFound(name);
  const owner = { scheme: row.scheme, key: row.key.subarray(0, KEY_BYTES) };
  const proof = relayProof(name, nonce, origin, purpose);
  if (await context.verifier.verify(source, owner, proof, signature))
    return new Ownership(context, hub, row);
  throw new DensysError(
    "bad_signature",
    `the key is not the present owner key of ${quote(name)}; if the name was rotated, use its new key`,
  );
}

/** A name's keys as they were when its owner proved itself. */
export class Ownership {
  readonly name: FoldedName;
  readonly #context: Context;
  readonly #hub: WatchHub;
  readonly #proved: Pick<ProvenFile, "registrationId" | "key" | "scheme">;
  /** The latest at which the keys are known to be the same. */
  #revision: number;

  constructor(context: Context, hub: WatchHub, row: ProvenFile) {
    this.name = row.name;
    this.#context = context;
    this.#hub = hub;
    this.#revision = row.revision;
    // Copied, since a slice would keep the whole answer of the database in memory.
    this.#proved = {
      registrationId: Uint8Array.from(row.registrationId),
      key: Uint8Array.from(row.key),
      scheme: row.scheme,
    };
  }

  /** Calls `onLost` if the keys change or the name goes. Returns the function that stops this. */
  follow(onLost: () => void): () => void {
    let isFollowing = true;
    const recheck = async (): Promise<void> => {
      // While the database is away nothing changes, and the hub's poll comes round again.
      const isLost = await this.#isLost().catch(() => false);
      if (!isLost || !isFollowing) return;
      unfollow();
      onLost();
    };
    const follower: Follower = {
      names: [this.name],
      recheck,
      compare: (_name, row, now) => {
        if (!this.#isUnchanged(row, now)) void recheck();
      },
      expectsExpiry: () => false,
      end: () => {
        isFollowing = false;
      },
    };
    const unfollow = this.#hub.follow(follower);
    return unfollow;
  }

  #isUnchanged(row: Version | undefined, now: Date): boolean {
    return (
      row?.revision === this.#revision &&
      equalBytes(row.registrationId, this.#proved.registrationId) &&
      !isExpired(row.expiresAt, now)
    );
  }

  async #isLost(): Promise<boolean> {
    const row = await find(this.#context, this.#context.store.lookups.provenFile.key, this.name);
    const { registrationId, key, scheme } = this.#proved;
    if (row?.scheme !== scheme) return true;
    if (!equalBytes(row.key, key) || !equalBytes(row.registrationId, registrationId)) return true;
    this.#revision = row.revision;
    return false;
  }
}
