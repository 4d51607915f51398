import { randomBytes } from "node:crypto";
import { KEY_BYTES } from "../../../protocol/base/limits.js";
import { keyIdOf, type NoteSigner, noteSigner } from "../../../protocol/log/note.js";
import { VrfProver } from "../../../protocol/log/vrf.js";
import type { LogSecrets } from "../../../store/log/rows.js";
import { SODIUM } from "../../crypto/sodium.js";

export interface LogKeys {
  /** What the log's URLs start with. */
  id: string;
  signer: NoteSigner;
  vrfSeed: Uint8Array;
  vrfKey: Uint8Array;
}

/** Witnesses know a log by its origin, so no two logs may share one. */
export function newLogSecrets(): LogSecrets {
  return {
    origin: `densys/${randomBytes(8).toString("hex")}`,
    signingSeed: randomBytes(KEY_BYTES),
    vrfSeed: randomBytes(KEY_BYTES),
  };
}

export function keysOf({ origin, signingSeed, vrfSeed }: LogSecrets): LogKeys {
  const signer = noteSigner("log", origin, signingSeed);
  return { id: keyIdOf(signer), signer, vrfSeed, vrfKey: new VrfProver(vrfSeed, SODIUM).publicKey };
}
