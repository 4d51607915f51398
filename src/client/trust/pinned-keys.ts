import { fromHex } from "../../protocol/bytes.js";
import type { PublicKey } from "../../protocol/eddsa.js";
import type { ResolvedFile } from "../record.js";
import type { Pin } from "./pins.js";

/** A name's keys as they were last seen. They may have been replaced since. */
export interface PinnedKeys {
  owner: PublicKey;
  revision: number;
  /** Whether the name has been seen in the log. */
  logged: boolean;
  /** The two keys of the `key` file, which is all that `seal` needs of it. */
  keyFile?: ResolvedFile;
  /** Whether an OpenPGP key of the name, this one or an earlier one, was seen to be revoked. */
  sawRevocation: boolean;
}

export function keysOfPin({ scheme, key, revision, files, revocation, log }: Pin): PinnedKeys {
  const { encryptionKey, proofRevision } = files.key ?? {};
  return {
    owner: { scheme, key: fromHex(key) },
    revision,
    logged: log !== undefined,
    ...(encryptionKey !== undefined && {
      keyFile: { content: fromHex(key + encryptionKey), verified: proofRevision !== null },
    }),
    sawRevocation: revocation !== undefined,
  };
}
